#include "common/util/files.hpp"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "common/util/fail.hpp"
#include "common/util/file_changes.hpp"
#include "common/util/text.hpp"
#include "common/util/users.hpp"

namespace treekey {
namespace {

std::string shown(const Path& path) { return printable(path.string()); }

/// As /dev/stdout does, which may well end in a regular file.
bool leads_through_proc(Path path) {
  constexpr int most_links = 40;
  std::error_code no_link;
  for (int i = 0; i < most_links && !no_link; ++i) {
    struct statfs volume{};
    if (statfs(path.parent_path().c_str(), &volume) == 0 && volume.f_type == PROC_SUPER_MAGIC) {
      return true;
    }
    path = path.parent_path() / std::filesystem::read_symlink(path, no_link);
  }
  return false;
}

}  // namespace

Descriptor::~Descriptor() {
  const int cause = errno;
  if (number_ >= 0) close(number_);
  errno = cause;
}

FileContent read_file(const Path& path, std::size_t limit) {
  const Descriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  struct stat status{};
  if (!file || fstat(file.get(), &status) != 0) {
    const int cause = errno;
    if (cause == EACCES && stat(path.c_str(), &status) == 0 && status.st_uid != geteuid()) {
      reject("cannot read {}: {}; it belongs to {}, so run as that user or change its owner",
             shown(path), errno_text(cause), user_name(status.st_uid));
    }
    reject("cannot read {}: {}; check the path{}", shown(path), errno_text(cause),
           cause == EACCES ? ", and that this user may read it" : "");
  }
  if (!S_ISREG(status.st_mode)) reject("{} is not a regular file; check the path", shown(path));
  return {read_all(file.get(), shown(path), limit), status.st_mode & 0777};
}

WipedVector<std::uint8_t> read_all(int descriptor, std::string_view name, std::size_t limit) {
  WipedVector<std::uint8_t> bytes;
  for (std::size_t size = 0;;) {
    if (size == bytes.size()) bytes.resize(std::min(2 * size + 512, limit + 1));
    const ssize_t count = read(descriptor, bytes.data() + size, bytes.size() - size);
    if (count < 0 && errno == EINTR) continue;
    if (count < 0) reject("cannot read {}: {}", name, errno_text());
    if (count == 0) {
      bytes.resize(size);
      return bytes;
    }
    size += count;
    if (size > limit) reject("{} is larger than the limit of {} bytes", name, limit);
  }
}

bool write_all(int descriptor, ByteView bytes) {
  while (!bytes.empty()) {
    const ssize_t count = write(descriptor, bytes.data(), bytes.size());
    if (count < 0 && errno != EINTR) return false;
    if (count > 0) bytes = bytes.subspan(count);
  }
  return true;
}

void check_replaceable(const Path& path) {
  struct stat status{};
  const bool special = stat(path.c_str(), &status) == 0 && !S_ISREG(status.st_mode);
  if (!special && !leads_through_proc(path)) return;
  reject("{} is {}, which a file would replace; name a regular file", shown(path),
         S_ISDIR(status.st_mode) ? "a folder" : "a device, a pipe or a link to one");
}

void write_file(const Path& path, ByteView content, const WriteOptions& options) {
  PendingFile(path, content, options).put_in_place();
}

void make_folder(const Path& path, mode_t mode) {
  if (path.empty() || access(path.c_str(), F_OK) == 0) return;
  if (path.parent_path() != path) make_folder(path.parent_path(), 0755);
  if (mkdir(path.c_str(), mode) == 0 ? chmod(path.c_str(), mode) != 0 : errno != EEXIST) {
    const int cause = errno;
    fail(ErrorCode::failed, "cannot create the folder {}: {}", shown(path),
         explain_failed_change(path, cause));
  }
}

SocketName::SocketName(const Path& path) : name_(path) {
  if (name_.size() < sizeof(sockaddr_un::sun_path)) return;
  folder_ = Descriptor(open(path.parent_path().c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC));
  name_ = fmt::format("/proc/self/fd/{}/{}", folder_.get(), path.filename().string());
  if (name_.size() >= sizeof(sockaddr_un::sun_path)) {
    reject("the socket's file name {} is too long; shorten it", shown(path.filename()));
  }
}

}  // namespace treekey
