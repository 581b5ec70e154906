#include "common/util/file_changes.hpp"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include <boost/algorithm/string/replace.hpp>

#include "common/util/fail.hpp"
#include "common/util/text.hpp"
#include "common/util/users.hpp"

namespace treekey {
namespace {

constexpr std::string_view mounted_file_advice =
    "it is a mount point; in a container, mount its folder instead, and otherwise ";

/// The folder that holds `path`, with links resolved.
Path real_folder_of(const Path& path) {
  std::error_code unknown;
  return std::filesystem::weakly_canonical(folder_of(path), unknown);
}

bool has_attribute(const Path& path, std::uint64_t attribute) {
  struct statx status{};
  return statx(AT_FDCWD, path.c_str(), AT_SYMLINK_NOFOLLOW, 0, &status) == 0 &&
         (status.stx_attributes & attribute) != 0;
}

/// Linux before 5.8 does not mark mount points, and then this gives "/".
Path mount_point_of(Path folder) {
  while (folder.has_relative_path() && !has_attribute(folder, STATX_ATTR_MOUNT_ROOT)) {
    folder = folder.parent_path();
  }
  return folder;
}

/// In a form that can be pasted into a shell.
std::string shell_word(const Path& path) {
  std::string word = printable(path.string());
  if (word.find_first_of(" !\"#$&'()*;<>?[]`{|}~") == std::string::npos) return word;
  return '\'' + boost::replace_all_copy(word, "'", R"('\'')") + '\'';
}

std::string run_as_root(std::string_view command, const Path& path) {
  return fmt::format("run: {}{} {}", geteuid() == 0 ? "" : "sudo ", command, shell_word(path));
}

/// What stops even root from replacing or deleting `path`, and the remedy.
std::optional<std::string> obstacle_for_everyone(const Path& path) {
  const Path folder = real_folder_of(path);
  struct statvfs volume{};
  if (statvfs(folder.c_str(), &volume) == 0 && (volume.f_flag & ST_RDONLY) != 0) {
    return "its file system is read-only; in a container, make the change outside or mount the "
           "folder writable, and otherwise " +
           run_as_root("mount -o remount,rw", mount_point_of(folder));
  }
  if (has_attribute(path, STATX_ATTR_MOUNT_ROOT)) {
    return std::string(mounted_file_advice) + run_as_root("umount", path);
  }
  for (const auto& [subject, each] : {std::pair{"it", path}, std::pair{"its folder", folder}}) {
    if (has_attribute(each, STATX_ATTR_IMMUTABLE)) {
      return fmt::format("{} is immutable; {}", subject, run_as_root("chattr -i", each));
    }
    if (has_attribute(each, STATX_ATTR_APPEND)) {
      return fmt::format("{} is append-only; {}", subject, run_as_root("chattr -a", each));
    }
  }
  return std::nullopt;
}

std::string advice_on_permission(const Path& folder) {
  struct stat status{};
  const bool known = stat(folder.c_str(), &status) == 0;
  if (known && status.st_uid == geteuid() && (status.st_mode & S_IWUSR) == 0) {
    return "its folder is write-protected; run: chmod u+w " + shell_word(folder);
  }
  if (geteuid() != 0) return "use sudo, or a folder of your own";
  return fmt::format(
      "root has no special rights here, as on NFS or in a container without capabilities; run "
      "this as the folder's owner{}",
      known && status.st_uid != 0 ? ", " + user_name(status.st_uid) : "");
}

std::string explain_failed_chown(const Owner& owner, int cause) {
  if (geteuid() != 0) {
    return errno_text(cause) + "; that owner or group takes sudo, or membership of the group";
  }
  return fmt::format(
      "{}; root may not give files away here, as on NFS or in a container without CAP_CHOWN; run "
      "this as the user {} with the group {}",
      errno_text(cause), user_name(owner.user), owner.group);
}

/// Why this user cannot create, replace or delete `path`, if anything is seen to prevent it.
std::optional<std::string> foresee_obstacle(const Path& path) {
  if (faccessat(AT_FDCWD, (folder_of(path) / ".").c_str(), W_OK | X_OK, AT_EACCESS) != 0) {
    return explain_failed_change(path, errno);
  }
  return obstacle_for_everyone(path);
}

/// Tries the owner and the size on a file that has no name, where the file system offers that.
std::optional<std::string> try_unnamed_file(const Path& path, std::size_t size,
                                            const std::optional<Owner>& owner) {
  const Descriptor file(open(folder_of(path).c_str(), O_TMPFILE | O_WRONLY | O_CLOEXEC, 0600));
  if (!file) return errno == ENOSPC || errno == EDQUOT ? std::optional(errno_text()) : std::nullopt;
  if (owner && fchown(file.get(), owner->user, owner->group) != 0) {
    return explain_failed_chown(*owner, errno);
  }
  if (!write_all(file.get(), std::vector<std::uint8_t>(size))) return errno_text();
  return std::nullopt;
}

}  // namespace

// The errno alone misleads: a user gets EACCES for a file that sudo could not change either.
std::string explain_failed_change(const Path& path, int cause) {
  const bool denied = cause == EACCES || cause == EPERM;
  if (!denied && cause != EROFS && cause != EBUSY) return errno_text(cause);
  if (std::optional<std::string> obstacle = obstacle_for_everyone(path)) return *obstacle;
  if (cause == EBUSY) return std::string(mounted_file_advice) + run_as_root("umount", path);
  if (!denied) return errno_text(cause);
  return fmt::format("{}; {}", errno_text(cause), advice_on_permission(real_folder_of(path)));
}

void delete_file(const Path& path) {
  if (unlink(path.c_str()) == 0) return;
  const int cause = errno;
  // On a read-only file system, unlink() gives EROFS even for a file that is not there.
  struct stat status{};
  if (lstat(path.c_str(), &status) != 0 && errno == ENOENT) return;
  fail(ErrorCode::failed, "cannot delete {}: {}", printable(path.string()),
       explain_failed_change(path, cause));
}

void check_may_write(const Path& path, std::size_t size, const WriteOptions& options) {
  check_replaceable(path);
  std::optional<std::string> obstacle = foresee_obstacle(path);
  if (!obstacle) obstacle = try_unnamed_file(path, size, options.owner);
  if (obstacle) fail(ErrorCode::failed, "cannot write {}: {}", printable(path.string()), *obstacle);
}

void check_may_delete(const Path& path) {
  if (const std::optional<std::string> obstacle = foresee_obstacle(path)) {
    fail(ErrorCode::failed, "cannot delete {}: {}", printable(path.string()), *obstacle);
  }
}

void check_may_make_folder(const Path& path) {
  if (access(path.c_str(), F_OK) == 0) return;
  const Path parent = folder_of(path);
  if (access(parent.c_str(), F_OK) != 0) return check_may_make_folder(parent);
  if (const std::optional<std::string> obstacle = foresee_obstacle(path)) {
    fail(ErrorCode::failed, "cannot create the folder {}: {}", printable(path.string()), *obstacle);
  }
}

// Some file systems cannot sync a folder, and say so with EINVAL.
void sync_folder_of(const Path& path) {
  const Path folder = folder_of(path.has_filename() ? path : path.parent_path());
  const Descriptor opened(open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (opened && (fsync(opened.get()) == 0 || errno == EINVAL)) return;
  const std::string cause = errno_text();
  fail(ErrorCode::failed, "cannot write {} to the disk: {}", printable(folder.string()), cause);
}

PendingFile::PendingFile(Path path, ByteView content, const WriteOptions& options)
    : path_(std::move(path)), replace_(options.replace) {
  check_replaceable(path_);
  if (replace_) {
    if (const std::optional<std::string> obstacle = obstacle_for_everyone(path_))
      give_up(*obstacle);
  }
  std::string name = path_.parent_path() / fmt::format("{}XXXXXX", prefix);
  const Descriptor file(mkostemp(name.data(), O_CLOEXEC));
  if (!file) give_up(explain_failed_change(path_, errno));
  temporary_ = std::move(name);
  if (options.owner && fchown(file.get(), options.owner->user, options.owner->group) != 0) {
    give_up(explain_failed_chown(*options.owner, errno));
  }
  if (!write_all(file.get(), content) || fchmod(file.get(), options.mode) != 0 ||
      fsync(file.get()) != 0) {
    give_up(errno_text());
  }
}

PendingFile::~PendingFile() {
  if (!temporary_.empty()) unlink(temporary_.c_str());
}

void PendingFile::put_in_place() {
  // Unlike rename(), link() refuses to replace a file.
  if ((replace_ ? rename : link)(temporary_.c_str(), path_.c_str()) != 0) {
    give_up(explain_failed_change(path_, errno));
  }
  if (replace_) temporary_.clear();
}

void PendingFile::give_up(std::string_view explanation) {
  if (!temporary_.empty()) unlink(std::exchange(temporary_, {}).c_str());
  fail(ErrorCode::failed, "cannot write {}: {}", printable(path_.string()), explanation);
}

}  // namespace treekey
