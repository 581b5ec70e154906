#pragma once

#include <array>
#include <optional>

#include "common/crypto/hash.hpp"
#include "common/util/clock.hpp"
#include "treekey/secret.hpp"

/// A preshared key is always 32 bytes here. As in WireGuard itself, zeros stand for no key.
namespace treekey::wireguard {

/// A random key, with which no handshake succeeds. Its last four bytes are a checksum of the rest,
/// so that a later process can tell it from a key that is in use.
Secret make_closing_key();
bool is_closing_key(const Secret& key);
bool is_no_key(const Secret& key);

/// Stands for a key where the key itself must not be kept.
Digest hash_of(const Secret& key);

/// Notices when something else sets a tunnel's key again and again. Once is usual, since a reload
/// of the interface does that.
class OverwriteCounter {
 public:
  static constexpr std::string_view warning =
      "something else keeps overwriting the preshared key; look for a second \"treekey "
      "wireguard\", "
      "or a script that runs wg";

  void count(Time now);
  /// Three times in the last minute.
  [[nodiscard]] bool is_frequent(Time now) const;

 private:
  std::array<std::optional<Time>, 3> latest_;  // the oldest first
};

}  // namespace treekey::wireguard
