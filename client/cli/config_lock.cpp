#include "client/cli/config_lock.hpp"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include <thread>

#include "client/cli/output.hpp"
#include "common/config/config.hpp"
#include "common/util/text.hpp"

namespace treekey::cli {
namespace {

constexpr std::string_view lock_file_name = ".treekey.lock";
/// How long to wait for a lock file that cannot be opened. Its creator may be about to share it.
constexpr Duration patience_with_closed_lock = std::chrono::seconds(10);

/// Lets those who may write to the folder open the file, as far as this user can arrange that.
void share_with_writers(const Descriptor& file, const Path& folder) {
  struct stat status{};
  if (stat(folder.c_str(), &status) != 0) return;
  const bool same_group = fchown(file.get(), status.st_uid, status.st_gid) == 0 ||
                          fchown(file.get(), geteuid(), status.st_gid) == 0;
  fchmod(file.get(), 0600 | (status.st_mode & (same_group ? 022 : 002)));
}

/// Holds no descriptor if the file cannot be created, as on a full disk, where `peer remove` must
/// still work.
Descriptor open_lock_file(const Path& path) {
  constexpr int flags = O_WRONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK;
  for (const Time deadline = BootClock::now() + patience_with_closed_lock;;) {
    if (Descriptor created{open(path.c_str(), flags | O_CREAT | O_EXCL, 0600)}) {
      share_with_writers(created, path.parent_path());
      return created;
    }
    if (errno != EEXIST) return {};
    if (Descriptor existing{open(path.c_str(), flags)}) return existing;
    if (errno == ENOENT) continue;
    if (errno != EACCES || BootClock::now() >= deadline) {
      const std::string cause = errno_text();
      fail(ErrorCode::failed,
           "cannot open the lock {}: {}; if no other treekey command is running, delete it",
           printable(path.string()), cause);
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(20));
  }
}

bool is_still_at(const Descriptor& file, const Path& path) {
  struct stat opened{};
  struct stat named{};
  return fstat(file.get(), &opened) == 0 && lstat(path.c_str(), &named) == 0 &&
         opened.st_dev == named.st_dev && opened.st_ino == named.st_ino;
}

bool has_abandoned_lock(const Path& folder) {
  const Path path = folder / lock_file_name;
  const Descriptor file(open(path.c_str(), O_WRONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK));
  return file && flock(file.get(), LOCK_EX | LOCK_NB) == 0 && is_still_at(file, path);
}

}  // namespace

FolderLock::FolderLock(const Path& folder) : path_(folder / lock_file_name) {
  if (faccessat(AT_FDCWD, folder.c_str(), W_OK, AT_EACCESS) != 0) return;
  bool announced = false;
  // The command before this one deletes the file that this one has waited on.
  do {
    file_ = open_lock_file(path_);
    if (!file_) return;
    if (flock(file_.get(), LOCK_EX | LOCK_NB) == 0) continue;
    if (errno != EWOULDBLOCK) return;  // this file system has no locks
    if (!std::exchange(announced, true)) {
      note(fmt::format("waiting for another treekey command, which is changing {}",
                       printable(folder.string())));
    }
    while (flock(file_.get(), LOCK_EX) != 0 && errno == EINTR) {
    }
  } while (!is_still_at(file_, path_));
}

FolderLock::~FolderLock() {
  if (file_) unlink(path_.c_str());
}

ConfigLock::ConfigLock(const Path& config_file)
    : main_folder_(folder_of(config_file)),
      peers_folder_(folder_of(config_file) / peers_folder_name) {}

bool ConfigLock::is_abandoned(const Path& config_file) {
  const Path folder = folder_of(config_file);
  return has_abandoned_lock(folder) || has_abandoned_lock(folder / peers_folder_name);
}

}  // namespace treekey::cli
