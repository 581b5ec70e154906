#pragma once

#include "common/util/files.hpp"

namespace treekey::cli {

/// The right to change the files in one folder. The constructor waits for it.
///
/// The lock is on a file that only those who may write to the folder can open. On the folder
/// itself, any user could take it and so keep a peer from being removed. The file exists only while
/// a command runs, and one that a killed command has left is used again.
///
/// It locks nothing in a folder that is absent or that this user cannot write to, since the command
/// can change nothing there.
class FolderLock {
 public:
  explicit FolderLock(const Path& folder);
  FolderLock(const FolderLock&) = delete;
  FolderLock& operator=(const FolderLock&) = delete;
  ~FolderLock();

 private:
  Path path_;
  Descriptor file_;
};

/// Makes the commands that change a configuration take turns. Take it before reading the
/// configuration, and keep it until the daemon has reloaded, so that the daemon never reads half of
/// the next change.
class ConfigLock {
 public:
  explicit ConfigLock(const Path& config_file);

  /// Whether a command was killed in its turn, and no other has had a turn since.
  static bool is_abandoned(const Path& config_file);

 private:
  // A user or a container may be able to write to only one of the two.
  FolderLock main_folder_;
  FolderLock peers_folder_;
};

}  // namespace treekey::cli
