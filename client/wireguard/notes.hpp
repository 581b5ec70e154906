#pragma once

#include <string>
#include <vector>

#include "common/crypto/hash.hpp"
#include "proto/wireguard.pb.h"

/// What the services at the two ends of a tunnel tell each other; see proto/wireguard.proto.
namespace treekey::wireguard {

using WireEnd = v1::WireguardNote::End;

/// One end of one tunnel, as the service at that end describes it.
struct TunnelEnd {
  std::string sender_key;  ///< in base64, like the next
  std::string receiver_key;
  WireEnd::Stage stage = WireEnd::STAGE_WAITING;
  WireEnd::Obstacle obstacle = WireEnd::OBSTACLE_NONE;
  std::string old_key_proof;

  /// Sets `old_key_proof`, from the hash of the preshared key that this end found.
  void prove_old_key(const Digest& old_key_hash);
  /// Whether the end that sent this has found the key with that hash too.
  [[nodiscard]] bool proves_old_key(const Digest& old_key_hash) const;
  bool operator==(const TunnelEnd&) const = default;
};

/// Takes as many of the first ends as a note has room for.
std::string encode_note(const std::vector<TunnelEnd>& ends);
/// Leaves out whatever is malformed.
std::vector<TunnelEnd> decode_note(const std::string& note);

}  // namespace treekey::wireguard
