#include "daemon/runtime_folder.hpp"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "common/config/config.hpp"
#include "common/util/text.hpp"
#include "common/util/users.hpp"

namespace treekey {

namespace {

/// A daemon that once ran as root leaves files that stop the usual user.
void check_owner(const Path& path, const Path& folder) {
  struct stat status{};
  if (stat(path.c_str(), &status) != 0 || status.st_uid == geteuid()) return;
  if (faccessat(AT_FDCWD, path.c_str(), R_OK | W_OK, AT_EACCESS) == 0 || errno != EACCES) return;
  const std::string owner = user_name(status.st_uid);
  if (path == folder) {
    fail(ErrorCode::failed,
         "runtime_dir {0} belongs to {1}; choose a folder that this user owns, "
         "or if treekeyd made it while it ran as {1}, run: sudo chown -R {2} {0}",
         printable(path.string()), owner, user_name(geteuid()));
  }
  fail(ErrorCode::failed,
       "{0} belongs to {1}, as it does after treekeyd has run as {1}; run: sudo chown {2} {3}",
       printable(path.string()), owner, user_name(geteuid()),
       fmt::format("{0}/lock {0}/keys.db*", printable(folder.string())));
}

}  // namespace

RuntimeFolder::RuntimeFolder(Path path, std::string boot_id)
    : path_(std::move(path)), boot_id_(std::move(boot_id)) {
  check_owner(path_, path_);
  for (const char* name : {"lock", "keys.db", "keys.db-journal"}) check_owner(path_ / name, path_);
  lock();
}

void RuntimeFolder::reclaim() {
  if (!lock_file_->is_gone()) return;
  lock();
  record_boot();
}

// The lock is on a private file: on the folder itself, any client could take it.
void RuntimeFolder::lock() {
  make_folder(path_, 0750);
  const Path file = path_ / "lock";
  Descriptor opened(open(file.c_str(), O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600));
  if (!opened) {
    fail(ErrorCode::failed, "cannot use runtime_dir {}: {}; choose a folder that this user owns",
         printable(path_.string()), errno_text());
  }
  if (flock(opened.get(), LOCK_EX | LOCK_NB) != 0) {
    fail(ErrorCode::failed, "another treekeyd is running in {}; stop it, or change runtime_dir",
         printable(path_.string()));
  }
  lock_ = std::move(opened);
  lock_file_.emplace(file);
}

Path RuntimeFolder::control_socket() const { return path_ / control_socket_name; }

Path RuntimeFolder::store_file() const { return path_ / "keys.db"; }

// A clock that starts anew at each boot makes the file's time unreliable, so it counts only where
// no boot is on record.
bool RuntimeFolder::store_looks_older() const {
  std::string recorded(boot_id_.size(), '\0');
  const bool whole =
      pread(lock_.get(), recorded.data(), recorded.size(), 0) == std::ssize(recorded);
  if (whole) return recorded != boot_id_;
  const auto booted = std::chrono::system_clock::now() - BootClock::now().time_since_epoch();
  struct stat status{};
  return stat(store_file().c_str(), &status) == 0 &&
         std::chrono::system_clock::from_time_t(status.st_mtime + 1) < booted;
}

void RuntimeFolder::record_boot() {
  // On a full file system, the store's time has to do.
  if (pwrite(lock_.get(), boot_id_.data(), boot_id_.size(), 0) > 0) fsync(lock_.get());
}

bool RuntimeFolder::in_memory() const {
  struct statfs volume{};
  if (fstatfs(lock_.get(), &volume) != 0) return false;
  const auto type = static_cast<std::uint32_t>(volume.f_type);  // signed on some systems
  return type == TMPFS_MAGIC || type == RAMFS_MAGIC;
}

}  // namespace treekey
