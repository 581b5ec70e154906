#include "tests/sim/write_limit.hpp"

#include <sqlite3.h>
#include <unistd.h>

#include <map>

namespace treekey::testing {
namespace {

/// By the store's path.
std::map<std::string, std::uint64_t>& write_limits() {
  static std::map<std::string, std::uint64_t> limits;
  return limits;
}

ssize_t limited_pwrite(int file, const void* bytes, std::size_t size, off64_t offset) {
  for (const auto& [store, limit] : write_limits()) {
    const std::string path = std::filesystem::read_symlink("/proc/self/fd/" + std::to_string(file));
    if (!path.starts_with(store) || offset + size <= limit) continue;
    errno = ENOSPC;
    return -1;
  }
  return pwrite64(file, bytes, size, offset);
}

}  // namespace

WriteLimit::WriteLimit(const Path& store, std::uint64_t offset) : store_(canonical(store)) {
  sqlite3_vfs* files = sqlite3_vfs_find(nullptr);
  for (const char* call : {"pwrite", "pwrite64"}) {  // a build of SQLite uses one of the two
    files->xSetSystemCall(files, call, reinterpret_cast<sqlite3_syscall_ptr>(&limited_pwrite));
  }
  write_limits()[store_] = offset;
}

WriteLimit::~WriteLimit() { write_limits().erase(store_); }

}  // namespace treekey::testing
