#pragma once

#include "daemon/engine/link/events.hpp"

namespace treekey {

/// One client's request for one-time keys. The client's session owns the order, and the KeySupply
/// fills it through a weak pointer, so the work stops when the client leaves.
struct Order {
  /// The keys that may be ready or being assigned at once. A client that does not read stops its
  /// own order here.
  static constexpr std::size_t window = 1024;

  /// How many more keys the order can take from the pool now.
  [[nodiscard]] std::size_t keys_wanted() const {
    return failure ? 0 : std::min(missing, window - ready.size()) - assigning;
  }

  [[nodiscard]] bool is_complete() const { return missing == 0 && ready.empty(); }

  /// Drops the ready keys that the peer may no longer hold. Other keys will replace them.
  void drop_expired(Time now) {
    const std::size_t dropped =
        std::erase_if(ready, [now](const KeyRecord& key) { return key.expires <= now; });
    missing += dropped;
    some_expired = some_expired || dropped > 0;
  }

  OrderId id;
  KeyUse use;
  std::size_t missing = 0;       ///< the keys that are neither ready nor sent to the client
  std::size_t assigning = 0;     ///< the missing keys that are in an unanswered Assign
  std::vector<KeyRecord> ready;  ///< accepted by the peer, and not yet sent to the client
  bool some_expired = false;
  std::optional<Error> failure;
};

}  // namespace treekey
