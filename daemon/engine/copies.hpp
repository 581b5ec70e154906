#pragma once

#include <vector>

#include "common/protocol/hello.hpp"

namespace treekey {

/// Decides which daemon gets the link when several have one peer's identity, as after a VM is
/// cloned. A newcomer looks just like a peer that has restarted, so it gets the link at once. Only
/// when the copy that it displaced comes back is it clear that there are two, and the older wins.
class Copies {
 public:
  enum class Verdict {
    holder,    ///< has the link already
    stale,     ///< its call began before the holder came, so it proves nothing
    newcomer,  ///< becomes the holder
    returns,   ///< was displaced, and becomes the holder again
    refused,   ///< was displaced, and the holder is older and still there
  };

  /// For the Hello of a call that began at `started`.
  Verdict greet(const Greeting& theirs, Time started, bool holder_has_link, Time now);

 private:
  struct Copy {
    StoreId store_id;
    std::uint64_t run;
    /// When the store, and then this run, was first seen. A daemon that restarts keeps its rank.
    std::pair<std::uint64_t, std::uint64_t> rank;
  };

  std::vector<Copy> copies_;  // the holder is last, and the one seen longest ago first
  std::uint64_t seen_ = 0;
  Time held_since_;
};

}  // namespace treekey
