#pragma once

#include <optional>
#include <vector>

#include "common/protocol/hello.hpp"
#include "common/protocol/key_schedule.hpp"

namespace treekey {

/// The numbers are part of the store's format.
enum class KeyState : std::uint8_t {
  rotating = 1,  ///< is, was or may become the current key
  pooled = 2,    ///< one-time; this side may assign it
  held = 3,      ///< one-time; the peer may assign it
  assigned = 4,  ///< one-time; the peer handed it out, and it waits for a claim here
  claimed = 5,   ///< one-time; returned to the client with `token`, which has not acknowledged it
};

struct KeyRecord {
  KeyId id;
  Root root;
  KeyState state = KeyState::rotating;
  Time stored;
  Time current_until;  ///< of a rotating key
  Time expires;
  KeyUse use;  ///< once assigned
  /// Of the claim. In a pooled or held key, the first byte is 1 if its link was post-quantum.
  std::array<std::uint8_t, 16> token{};
  std::int64_t slot = 0;  ///< its place in the store; 0 until it has one
};

struct PeerRecord {
  std::string name;
  /// Of everything in the configuration whose change wipes the peer's keys.
  Digest fingerprint{};
  StoreId store_id{};
  StoreId remote_store_id{};   ///< zeros before the first contact
  std::uint64_t sequence = 0;  ///< the highest of any link
  KeyId current_id;            ///< zeros if there is no current key
  std::uint64_t current_sequence = 0;
};

struct StoredPeer {
  PeerRecord record;
  std::vector<KeyRecord> keys;
};

}  // namespace treekey
