#pragma once

#include <sys/types.h>

#include <filesystem>
#include <optional>
#include <utility>

#include "common/util/wipe.hpp"

namespace treekey {

using Path = std::filesystem::path;

/// The folder that holds `file`, as an absolute path.
inline Path folder_of(const Path& file) { return std::filesystem::absolute(file).parent_path(); }

/// Owns a file descriptor. Closing it leaves errno alone.
class Descriptor {
 public:
  Descriptor() = default;
  explicit Descriptor(int number) : number_(number) {}
  Descriptor(Descriptor&& other) noexcept : number_(other.release()) {}
  Descriptor& operator=(Descriptor&& other) noexcept {
    std::swap(number_, other.number_);
    return *this;
  }
  ~Descriptor();

  [[nodiscard]] int get() const { return number_; }
  int release() { return std::exchange(number_, -1); }
  explicit operator bool() const { return number_ >= 0; }

 private:
  int number_ = -1;
};

struct FileContent {
  WipedVector<std::uint8_t> bytes;
  mode_t mode = 0;
};

/// Reads a regular file of at most `limit` bytes. Throws ErrorCode::invalid.
FileContent read_file(const Path& path, std::size_t limit);
/// Reads to the end of anything, a pipe included. `name` is for errors.
WipedVector<std::uint8_t> read_all(int descriptor, std::string_view name, std::size_t limit);
/// False, with errno set, if not all was written.
[[nodiscard]] bool write_all(int descriptor, ByteView bytes);

struct Owner {
  uid_t user;
  gid_t group;
};

struct WriteOptions {
  mode_t mode = 0600;
  bool replace = true;  ///< otherwise an existing file is an error
  std::optional<Owner> owner;
};

/// Throws ErrorCode::invalid if `path` is, or leads to, something other than a regular file. A
/// rename would put a file in its place, even in that of /dev/null.
void check_replaceable(const Path& path);

/// Writes a temporary file and renames it, so a reader sees all of the new content or none.
void write_file(const Path& path, ByteView content, const WriteOptions& options = {});

/// Creates a folder and its parents if they are missing, with modes that the umask has no say in.
void make_folder(const Path& path, mode_t mode);

/// A name for a Unix socket that fits sockaddr_un however long its folder's path is. The name is
/// valid while this object lives.
class SocketName {
 public:
  explicit SocketName(const Path& path);
  [[nodiscard]] const std::string& get() const { return name_; }

 private:
  Descriptor folder_;
  std::string name_;
};

}  // namespace treekey
