#pragma once

#include <memory>

#include "daemon/store/records.hpp"

namespace treekey {

/// A client's wish for one-time keys. The client's session owns it; the peer and its links work on
/// it through weak pointers, so it ends with the session.
struct Order {
  /// Keys that may be on their way to a client at once. A client that does not read stops the work.
  static constexpr std::size_t window = 1024;

  /// How many more keys may be taken from the pool for it now.
  [[nodiscard]] std::size_t open() const {
    return failure ? 0 : std::min(remaining, window - ready.size()) - assigning;
  }

  KeyUse use;
  std::size_t remaining = 0;     ///< not yet ready
  std::size_t assigning = 0;     ///< of those, waiting for the peer's answer
  std::vector<KeyRecord> ready;  ///< stored by the peer, and not yet sent to the client
  std::optional<Error> failure;
};

/// Keys in an Assign that the peer has not answered. They exist nowhere else on this side.
struct Assignment {
  std::weak_ptr<Order> order;
  std::vector<KeyRecord> keys;
  Time sent;
};

}  // namespace treekey
