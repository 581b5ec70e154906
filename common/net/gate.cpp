#include "common/net/gate.hpp"

#include <algorithm>

namespace treekey {

std::optional<Gate::Id> Gate::admit(Id connection, const std::string& source) {
  sources_[connection] = source;
  std::set<Id>& same_source = by_source_[source];
  same_source.insert(connection);
  // A source over its own limit is the busiest, since every other is within it.
  if (same_source.size() > source_limit_ || sources_.size() > limit_) return evict();
  return std::nullopt;
}

void Gate::release(Id connection) {
  const auto entry = sources_.extract(connection);
  if (entry.empty()) return;
  const auto source = by_source_.find(entry.mapped());
  source->second.erase(connection);
  if (source->second.empty()) by_source_.erase(source);
}

std::optional<Gate::Id> Gate::evict() {
  if (by_source_.empty()) return std::nullopt;
  const auto busiest = std::ranges::max_element(by_source_, [](const auto& a, const auto& b) {
    if (a.second.size() != b.second.size()) return a.second.size() < b.second.size();
    return *a.second.begin() > *b.second.begin();
  });
  const Id oldest = *busiest->second.begin();
  release(oldest);
  return oldest;
}

}  // namespace treekey
