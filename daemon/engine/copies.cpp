#include "daemon/engine/copies.hpp"

#include <algorithm>

namespace treekey {
namespace {

constexpr std::size_t most_remembered = 32;

}  // namespace

Copies::Verdict Copies::greet(const Greeting& theirs, Time started, bool holder_has_link,
                              Time now) {
  const auto known = std::ranges::find_if(copies_, [&](const Copy& copy) {
    return copy.store_id == theirs.store_id && copy.run == theirs.run;
  });
  if (!copies_.empty() && known == copies_.end() - 1) return Verdict::holder;
  if (!copies_.empty() && started < held_since_) return Verdict::stale;
  if (known != copies_.end() && holder_has_link && copies_.back().rank < known->rank) {
    std::rotate(known, known + 1, copies_.end() - 1);
    return Verdict::refused;
  }
  held_since_ = now;
  if (known != copies_.end()) {
    std::rotate(known, known + 1, copies_.end());
    return Verdict::returns;
  }
  const auto sibling = std::ranges::find(copies_, theirs.store_id, &Copy::store_id);
  ++seen_;
  const std::uint64_t store_seen = sibling != copies_.end() ? sibling->rank.first : seen_;
  if (copies_.size() == most_remembered) copies_.erase(copies_.begin());
  copies_.push_back({theirs.store_id, theirs.run, {store_seen, seen_}});
  return Verdict::newcomer;
}

}  // namespace treekey
