#include "daemon/runtime_folder.hpp"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/file.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "common/config/config.hpp"
#include "common/util/text.hpp"

namespace treekey {

RuntimeFolder::RuntimeFolder(Path path) : path_(std::move(path)) {
  make_folder(path_, 0750);
  // The lock is on a private file: on the folder itself, any client could take it.
  lock_ =
      Descriptor(open((path_ / "lock").c_str(), O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600));
  if (!lock_) {
    fail(ErrorCode::failed, "cannot use runtime_dir {}: {}; choose a folder that this user owns",
         printable(path_.string()), errno_text());
  }
  if (flock(lock_.get(), LOCK_EX | LOCK_NB) != 0) {
    fail(ErrorCode::failed, "another treekeyd is running in {}; stop it, or change runtime_dir",
         printable(path_.string()));
  }
}

RuntimeFolder::~RuntimeFolder() { unlink(control_socket().c_str()); }

Path RuntimeFolder::control_socket() const { return path_ / control_socket_name; }

Path RuntimeFolder::store_file() const { return path_ / "keys.db"; }

bool RuntimeFolder::in_memory() const {
  struct statfs volume{};
  return fstatfs(lock_.get(), &volume) == 0 &&
         (volume.f_type == TMPFS_MAGIC || volume.f_type == RAMFS_MAGIC);
}

}  // namespace treekey
