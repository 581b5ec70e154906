#include "daemon/engine/peer/set_aside_pairs.hpp"

#include <algorithm>

#include "daemon/store/key_ring.hpp"

namespace treekey {

void SetAsidePairs::add(StoredPair pair) {
  std::ranges::sort(pair.keys, std::greater(), &KeyRecord::expires);
  std::string name = pair.record.name;
  pairs_.emplace(std::move(name), std::move(pair));
}

void SetAsidePairs::wipe(const std::string& name) {
  auto entry = pairs_.extract(name);
  if (entry) KeyRing(store_, std::move(entry.mapped())).wipe();
}

void SetAsidePairs::expire(Time now) {
  for (auto& [name, pair] : pairs_) {
    for (; !pair.keys.empty() && pair.keys.back().expires <= now; pair.keys.pop_back()) {
      store_.erase(pair.keys.back());
    }
  }
}

}  // namespace treekey
