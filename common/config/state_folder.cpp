#include "common/config/state_folder.hpp"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/util/fail.hpp"
#include "common/util/file_changes.hpp"
#include "common/util/text.hpp"

namespace treekey {
namespace {

constexpr std::string_view state_extension = ".state";

}  // namespace

bool StateFolder::is_closed() const {
  if (has_other_daemon_) return true;
  const Descriptor folder(open((folder_ / ".").c_str(), O_PATH | O_CLOEXEC));
  return !folder && (errno == EACCES || errno == ENOTDIR);
}

// The folder may have been made or replaced since the last call.
void StateFolder::claim() {
  lock_ = Descriptor();
  lock_ = Descriptor(open(folder_.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  has_other_daemon_ = lock_ && flock(lock_.get(), LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK;
}

void StateFolder::finish_interrupted_writes() const {
  for (const Path& entry : entries()) {
    if (entry.filename().string().starts_with(PendingFile::prefix)) unlink(entry.c_str());
  }
  if (lock_ && !has_other_daemon_) fsync(lock_.get());
}

std::optional<WipedVector<std::uint8_t>> StateFolder::read(const std::string& peer) {
  if (has_other_daemon_) return std::nullopt;
  const Descriptor file(
      open(file_of(peer).c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOFOLLOW));
  const int cause = file ? 0 : errno;
  if (cause == ENOENT || cause == ENOTDIR || (cause == EACCES && is_closed())) return std::nullopt;
  struct stat status{};
  if (!file || fstat(file.get(), &status) != 0 || !S_ISREG(status.st_mode)) {
    fail(ErrorCode::failed,
         "cannot read the state file {}: {}; make it a plain file of the daemon's user, and run "
         R"("treekey reload")",
         name_of(peer),
         file || cause == ELOOP ? "it is a link or a special file" : errno_text(cause));
  }
  return read_all(file.get(), "the state file " + name_of(peer), max_file_size_);
}

void StateFolder::write(const std::string& peer, ByteView content) {
  if (access(folder_.c_str(), F_OK) != 0) {
    make_folder(folder_, mode);
    sync_folder_of(folder_);
    claim();
  }
  write_file(file_of(peer), content);
  sync_folder_of(file_of(peer));
}

void StateFolder::remove(const std::string& peer) {
  struct stat status{};
  if (lstat(file_of(peer).c_str(), &status) != 0 && (errno == ENOENT || errno == ENOTDIR)) return;
  delete_file(file_of(peer));
  sync_folder_of(file_of(peer));
}

std::vector<std::string> StateFolder::list() {
  std::vector<std::string> peers;
  for (const Path& entry : entries()) {
    if (entry.extension() == state_extension) peers.push_back(entry.stem());
  }
  return peers;
}

std::string StateFolder::name_of(const std::string& peer) const {
  return printable(file_of(peer).string());
}

Path StateFolder::file_of(const std::string& peer) const {
  return folder_ / (peer + std::string(state_extension));
}

std::vector<Path> StateFolder::entries() const {
  std::vector<Path> found;
  if (has_other_daemon_) return found;
  std::error_code unreadable;
  for (std::filesystem::directory_iterator entry(folder_, unreadable), end;
       !unreadable && entry != end; entry.increment(unreadable)) {
    found.push_back(entry->path());
  }
  return found;
}

}  // namespace treekey
