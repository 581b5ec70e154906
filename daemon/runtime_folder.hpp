#pragma once

#include "common/util/files.hpp"

namespace treekey {

/// `runtime_dir`, created if need be and held against a second daemon.
class RuntimeFolder {
 public:
  explicit RuntimeFolder(Path path);
  RuntimeFolder(const RuntimeFolder&) = delete;
  RuntimeFolder& operator=(const RuntimeFolder&) = delete;
  /// Removes the control socket. The store stays.
  ~RuntimeFolder();

  [[nodiscard]] const Path& path() const { return path_; }
  [[nodiscard]] Path control_socket() const;
  [[nodiscard]] Path store_file() const;
  [[nodiscard]] bool in_memory() const;

  /// Whether the store was last used in another boot, judged without reading it.
  [[nodiscard]] bool store_looks_older(const std::string& boot_id) const;
  /// Call it once the store is open.
  void record_boot(const std::string& boot_id);

 private:
  Path path_;
  Descriptor lock_;
};

}  // namespace treekey
