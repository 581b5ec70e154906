#pragma once

#include "daemon/store/store.hpp"

namespace treekey {

/// Stored pairs whose peers are missing from the configuration, but may be in a skipped file.
/// Their keys stay in the store until they expire, and nobody gets them.
class SetAsidePairs {
 public:
  explicit SetAsidePairs(Store& store) : store_(store) {}

  void add(StoredPair pair);
  [[nodiscard]] bool contains(const std::string& name) const { return pairs_.contains(name); }
  StoredPairs take_all() { return std::exchange(pairs_, {}); }
  /// Erases the pair from the store, if there is one.
  void wipe(const std::string& name);
  void expire(Time now);

 private:
  Store& store_;
  StoredPairs pairs_;  // in each, the key that expires first is last
};

}  // namespace treekey
