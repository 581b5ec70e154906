#include "daemon/engine/peer/clone_detector.hpp"

#include <algorithm>

namespace treekey {
namespace {

constexpr std::size_t most_instances_remembered = 32;

}  // namespace

CloneDetector::Verdict CloneDetector::judge(const Greeting& theirs, Time started,
                                            bool holder_is_connected, Time now) {
  const auto caller = std::ranges::find_if(instances_, [&](const Instance& instance) {
    return instance.store_id == theirs.store_id && instance.instance_id == theirs.instance_id;
  });
  const bool known = caller != instances_.end();
  if (known && caller == instances_.end() - 1) return Verdict::holder;
  if (!instances_.empty() && started < holder_since_) return Verdict::stale;
  if (known && holder_is_connected && instances_.back().rank < caller->rank) {
    std::rotate(caller, caller + 1, instances_.end() - 1);  // moves it next to the holder
    return Verdict::clone_loses;
  }

  holder_since_ = now;
  if (known) {
    std::rotate(caller, caller + 1, instances_.end());  // moves it to the holder's place
    return Verdict::clone_wins;
  }
  const auto same_store = std::ranges::find(instances_, theirs.store_id, &Instance::store_id);
  ++instances_seen_;
  const std::uint64_t store_rank =
      same_store != instances_.end() ? same_store->rank.first : instances_seen_;
  if (instances_.size() == most_instances_remembered) instances_.erase(instances_.begin());
  instances_.push_back({theirs.store_id, theirs.instance_id, {store_rank, instances_seen_}});
  return Verdict::new_instance;
}

}  // namespace treekey
