#pragma once

#include <vector>

#include "common/protocol/hello.hpp"

namespace treekey {

/// Decides which daemon gets the link when several have one peer's identity, as after a VM is
/// cloned. The store ID and the instance ID in a Hello together name an instance. A daemon becomes
/// a new instance when it starts, and when it loses all its links to a peer. The instance that has
/// the link is the holder.
///
/// A new instance looks just like a peer that has restarted, so it gets the link at once. Only when
/// the displaced instance comes back is it clear that there are two. The older instance then wins.
class CloneDetector {
 public:
  enum class Verdict {
    holder,        ///< the Hello is from the instance that has the link already
    stale,         ///< its connection began before the holder took over, so it proves nothing
    new_instance,  ///< a first contact, a restart or a new clone; it becomes the holder
    clone_wins,    ///< a displaced instance is back, and becomes the holder again
    clone_loses,   ///< a displaced instance is back, but the holder is older and still connected
  };

  /// Judges the Hello of a connection that began at `started`.
  Verdict judge(const Greeting& theirs, Time started, bool holder_is_connected, Time now);

 private:
  struct Instance {
    StoreId store_id;
    std::uint64_t instance_id;
    /// The order in which its store, and then the instance itself, was first seen. The lower rank
    /// is the older, and a daemon that restarts with its store stays older than a later clone.
    std::pair<std::uint64_t, std::uint64_t> rank;
  };

  std::vector<Instance> instances_;  // the holder is last, and the longest unseen is first
  std::uint64_t instances_seen_ = 0;
  Time holder_since_;
};

}  // namespace treekey
