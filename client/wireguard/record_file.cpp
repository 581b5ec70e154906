#include "client/wireguard/record_file.hpp"

#include <fcntl.h>
#include <sys/stat.h>

#include <thread>

#include "client/os/folder_owner.hpp"
#include "common/util/fail.hpp"
#include "common/util/file_changes.hpp"
#include "common/util/log.hpp"
#include "common/util/text.hpp"

namespace treekey::wireguard {
namespace {

/// Room for the longest records of ten times the most peers that a daemon can have.
constexpr std::size_t max_record_file_size = 32 << 20;
constexpr Duration longest_wait_for_turn = std::chrono::seconds(5);

// The lock file has a POSIX lock on each of two bytes. Unlike flock(), such a lock does not pass to
// a child, so the guardian does not keep a new service out.
constexpr off_t service_byte = 0;
constexpr off_t turn_byte = 1;

struct flock lock_on(off_t byte, short type) {
  struct flock range{};
  range.l_type = type;
  range.l_whence = SEEK_SET;
  range.l_start = byte;
  range.l_len = 1;
  return range;
}

/// False if another process has the lock.
bool set_lock(const Descriptor& file, off_t byte, short type) {
  struct flock range = lock_on(byte, type);
  return fcntl(file.get(), F_SETLK, &range) == 0 || (errno != EAGAIN && errno != EACCES);
}

}  // namespace

RecordFile::Turn::Turn(const RecordFile& file) : lock_(file.lock_) {
  const Time deadline = BootClock::now() + longest_wait_for_turn;
  while (!set_lock(lock_, turn_byte, F_WRLCK) && BootClock::now() < deadline) {
    std::this_thread::sleep_for(std::chrono::milliseconds(2));
  }
}

RecordFile::Turn::~Turn() { set_lock(lock_, turn_byte, F_UNLCK); }

RecordFile::RecordFile(const Path& folder, std::string interface)
    : folder_(folder, max_record_file_size), interface_(std::move(interface)) {}

void RecordFile::open_lock() {
  make_folder(folder_.path(), StateFolder::mode);
  const Path path = folder_.path() / (interface_ + ".lock");
  const AsOwnerOf owner(folder_.path());
  lock_ =
      Descriptor(open(path.c_str(), O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK, 0600));
  if (lock_) return;
  const int cause = errno;
  fail(ErrorCode::failed, "cannot open {}: {}", printable(path.string()),
       explain_failed_change(path, cause));
}

void RecordFile::claim_for_service() const {
  if (set_lock(lock_, service_byte, F_WRLCK)) return;
  reject(
      "another \"treekey wireguard\" serves {} already, as process {}; one process keys all the "
      "tunnels of an interface, so stop that one first",
      interface_, other_service().value_or(0));
}

std::optional<pid_t> RecordFile::other_service() const {
  struct flock range = lock_on(service_byte, F_WRLCK);
  if (fcntl(lock_.get(), F_GETLK, &range) != 0 || range.l_type == F_UNLCK) return std::nullopt;
  return range.l_pid;
}

Records RecordFile::read() {
  identity_ = identify();
  if (is_absent(folder_.path())) return {};
  const AsOwnerOf owner(folder_.path());
  if (folder_.is_closed()) {
    fail(ErrorCode::failed, "cannot read the folder {}; use sudo, or another --state-dir",
         printable(folder_.path().string()));
  }
  const auto content = folder_.read(interface_);
  return content ? parse_records(view(decode_text(*content)), folder_.name_of(interface_))
                 : Records();
}

void RecordFile::check_writable() const {
  const AsOwnerOf owner(folder_.path());
  check_may_write(folder_.file_of(interface_), 1, {});
}

void RecordFile::write(const Records& records) {
  if (is_absent(folder_.path())) {
    fail(ErrorCode::failed, "the folder {} is gone; restart the service",
         printable(folder_.path().string()));
  }
  {
    const AsOwnerOf owner(folder_.path());
    folder_.write(interface_, as_bytes(view(format_records(records))));
  }
  identity_ = identify();
}

RecordFile::Identity RecordFile::identify() const {
  struct stat status{};
  if (lstat(folder_.file_of(interface_).c_str(), &status) != 0) return {};
  return {static_cast<std::int64_t>(status.st_ino), status.st_ctim.tv_sec, status.st_ctim.tv_nsec};
}

bool adopt_releases(RecordFile& file, Records& records) {
  if (!file.has_changed()) return false;
  try {
    for (const auto& [key, stored] : file.read()) {
      const auto own = records.find(key);
      if (stored.phase == Record::Phase::released && own != records.end() &&
          own->second.is_ours()) {
        own->second.give_back(Record::Phase::released);
      }
    }
  } catch (const Error& error) {
    log::say(log::Level::warning, "the service keeps the records that it has in memory: {}",
             error.what());
  }
  return true;
}

}  // namespace treekey::wireguard
