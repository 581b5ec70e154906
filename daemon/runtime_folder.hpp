#pragma once

#include "common/util/file_in_use.hpp"

namespace treekey {

/// `runtime_dir`, created if need be and held against a second daemon.
class RuntimeFolder {
 public:
  RuntimeFolder(Path path, std::string boot_id);

  [[nodiscard]] const Path& path() const { return path_; }
  [[nodiscard]] Path control_socket() const;
  [[nodiscard]] Path store_file() const;
  [[nodiscard]] bool in_memory() const;

  /// Whether the store was last used in another boot, judged without reading it.
  [[nodiscard]] bool store_looks_older() const;
  /// Call it once the store is open.
  void record_boot();

  /// Makes the folder and its lock again if either has been deleted. Throws if that fails, as it
  /// does when another daemon has started there meanwhile.
  void reclaim();

 private:
  void lock();

  Path path_;
  std::string boot_id_;
  Descriptor lock_;
  std::optional<FileInUse> lock_file_;
};

}  // namespace treekey
