#pragma once

#include "common/util/files.hpp"

namespace treekey::testing {

/// A faulty disk. While this exists, SQLite's writes to `store` and to its journal fail if they
/// reach past `offset`. Reads and truncations still work. Make it only after a Store has been
/// opened, since the Store configures SQLite.
class WriteLimit {
 public:
  WriteLimit(const Path& store, std::uint64_t offset);
  WriteLimit(const WriteLimit&) = delete;
  WriteLimit& operator=(const WriteLimit&) = delete;
  ~WriteLimit();

 private:
  std::string store_;
};

}  // namespace treekey::testing
