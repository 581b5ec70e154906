#pragma once

#include <map>
#include <optional>
#include <vector>

#include "common/protocol/control.hpp"
#include "common/protocol/hello.hpp"
#include "common/protocol/key_schedule.hpp"

/// What the key store holds.
namespace treekey {

/// The `rotate` and `keep` that apply on a link.
struct Lifetimes {
  Duration rotate;
  Duration keep;

  /// How long a key may stay the current key, if no other replaces it.
  [[nodiscard]] Duration current() const { return rotate * 3 / 2; }
};

/// docs/internals/architecture.md has a diagram of these. The numbers are part of the store's
/// format.
enum class KeyState : std::uint8_t {
  rotating = 1,  ///< made for a rotation: it is, was or may become the current key
  pooled = 2,    ///< one-time; this host may hand it out
  held = 3,      ///< one-time; the peer may hand it out
  assigned = 4,  ///< one-time; the peer has handed it out, and it waits for a claim here
  claimed = 5,   ///< one-time; a client has claimed it, and has not acknowledged it yet
};

struct KeyRecord {
  KeyId id;
  Root root;
  KeyState state = KeyState::rotating;
  Time stored;
  Time current_until;  ///< of a rotating key
  Time expires;
  KeyUse use;                 ///< of an assigned or claimed key
  ClaimToken token{};         ///< of a claimed key
  bool post_quantum = false;  ///< the key was agreed on a post-quantum link
  std::int64_t slot = 0;      ///< the key's place in the store; 0 until it has one
};

/// Names a pair within this host's store. A pair is this host's relationship with one peer, and it
/// owns the keys. The ID depends on no credential, so the keys can stay when a credential changes.
/// Credentials::continues() decides whether they do.
enum class PairId : std::int64_t {};

struct PairRecord {
  PairId id{};
  std::string name;  ///< the peer's name in the configuration
  /// A hash for each set of credentials under which the keys stay valid. There is more than one
  /// only if credentials are changing, or have changed.
  std::vector<Digest> credentials;
  StoreId store_id{};
  StoreId remote_store_id{};   ///< zeros before the first contact
  std::uint64_t sequence = 0;  ///< the highest sequence number of any link
  KeyId current_id;            ///< zeros if there is no current key
  std::uint64_t current_sequence = 0;
};

struct StoredPair {
  PairRecord record;
  std::vector<KeyRecord> keys;
};

/// By the peer's name.
using StoredPairs = std::map<std::string, StoredPair>;

}  // namespace treekey
