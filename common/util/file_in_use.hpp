#pragma once

#include <sys/stat.h>

#include <cerrno>

#include "common/util/files.hpp"

namespace treekey {

/// Tells whether a path still leads to a file that this process has open. Writing to a deleted file
/// succeeds, and so does listening on a deleted socket, so nothing else would show it.
class FileInUse {
 public:
  /// For the file that is at `path` now.
  explicit FileInUse(Path path) : path_(std::move(path)) {
    struct stat status{};
    if (lstat(path_.c_str(), &status) == 0) id_ = {status.st_dev, status.st_ino};
  }

  [[nodiscard]] const Path& path() const { return path_; }
  /// False if there was no file, in which case is_gone() is always false too.
  [[nodiscard]] bool was_found() const { return id_.has_value(); }

  /// Whether the file has been deleted, moved or replaced, by itself or with its folder.
  [[nodiscard]] bool is_gone() const {
    if (!id_) return false;
    struct stat status{};
    if (lstat(path_.c_str(), &status) != 0) return errno == ENOENT || errno == ENOTDIR;
    return *id_ != std::pair(status.st_dev, status.st_ino);
  }

 private:
  Path path_;
  std::optional<std::pair<dev_t, ino_t>> id_;
};

}  // namespace treekey
