#pragma once

#include <string>

#include "common/util/files.hpp"

/// Replacing and deleting files, and saying why that was refused.
namespace treekey {

/// The two halves of write_file(), for a change of several files. The constructor writes a
/// temporary file, and throws for every obstacle that can be seen ahead. Until put_in_place(),
/// `path` is untouched.
class PendingFile {
 public:
  /// Starts the name of the temporary file.
  static constexpr std::string_view prefix = ".treekey-";

  PendingFile(Path path, ByteView content, const WriteOptions& options);
  PendingFile(const PendingFile&) = delete;
  PendingFile& operator=(const PendingFile&) = delete;
  ~PendingFile();

  void put_in_place();

 private:
  [[noreturn]] void give_up(std::string_view explanation);

  Path path_;
  bool replace_;
  std::string temporary_;  // empty while there is no such file
};

/// A file that is absent already is no error.
void delete_file(const Path& path);

/// For a dry run. Each throws what write_file(), delete_file() or make_folder() would, as far as
/// that can be seen without a change to any file or folder.
void check_may_write(const Path& path, std::size_t size, const WriteOptions& options);
void check_may_delete(const Path& path);
void check_may_make_folder(const Path& path);

/// Makes it last through a power cut that `path` was created, replaced or deleted.
void sync_folder_of(const Path& path);

/// Why `path` could not be created, replaced or deleted, and what to do about it. `cause` is errno.
std::string explain_failed_change(const Path& path, int cause);

}  // namespace treekey
