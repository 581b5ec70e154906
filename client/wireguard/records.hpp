#pragma once

#include <map>
#include <optional>
#include <string>

#include "client/wireguard/preshared_keys.hpp"
#include "common/util/wipe.hpp"

namespace treekey::wireguard {

/// What the service keeps on disk about a tunnel that it has keyed.
struct Record {
  enum class Phase {
    keyed,     ///< has the peer's current key, or a random one while there is none
    removed,   ///< its peer was removed, so it has a random key
    released,  ///< has its old key by --release, although wireguard_key may still name it
    left,      ///< has its old key, and is not keyed again until all the conditions hold
  };

  /// Under --hold: until when the key that has this hash may stay in place.
  struct Hold {
    Time until;
    Digest key_hash;

    bool operator==(const Hold&) const = default;
  };

  std::string peer;  ///< the treekey peer's name
  Phase phase = Phase::keyed;
  Secret old_key;  ///< the preshared key that the service found; empty once it is back in place
  Digest old_key_hash{};
  /// False if the old key was one that treekey had set, as the form with --wg-peer does. The
  /// interface's configuration then has some other key, so it is not safe to go back by itself.
  bool old_key_is_static = true;
  std::optional<Hold> hold;

  /// Whether the service sets the tunnel's key.
  [[nodiscard]] bool is_ours() const { return phase == Phase::keyed || phase == Phase::removed; }
  /// Whether the key shows that the interface has gone back to its configuration.
  [[nodiscard]] bool is_static_key(const Secret& key) const {
    return is_no_key(key) || (old_key_is_static && key == old_key);
  }
  /// The old key is in place again.
  void give_back(Phase next) {
    phase = next;
    old_key = Secret();
    hold.reset();
  }
};

/// By the WireGuard peer's public key.
using Records = std::map<std::string, Record>;

WipedVector<char> format_records(const Records& records);
/// Throws ErrorCode::invalid. `name` is the file's, for the error.
Records parse_records(std::string_view text, const std::string& name);

}  // namespace treekey::wireguard
