#pragma once

#include <array>
#include <cstdint>
#include <map>

#include "daemon/engine/caller.hpp"

namespace treekey {

/// Says who a caller is, from /etc/passwd, /etc/subuid and the daemon's user namespace.
///
/// It reads the two files itself, and again whenever they change. The C library and libsubid would
/// also ask directories such as LDAP, which can take longer than the daemon's watchdog allows.
class LocalUsers {
 public:
  LocalUsers();

  /// The IDs are as the kernel reports them to this process.
  Caller identify(uid_t user, std::vector<gid_t> groups);

 private:
  /// One line of /etc/subuid.
  struct Range {
    std::string owner;
    uid_t first;
    uid_t count;
  };

  /// A file's inode, size and time of change. All are zero if there is no file.
  using Version = std::array<std::int64_t, 4>;

  static Version version_of(const char* file);
  void refresh();
  bool read_names();
  bool read_ranges();

  /// The IDs that stand for unmapped ones. They are empty if the namespace maps every ID.
  std::optional<id_t> overflow_user_;
  std::optional<id_t> overflow_group_;

  Version names_version_{};
  std::map<uid_t, std::string> names_;
  std::map<std::string, uid_t> users_by_name_;
  Version ranges_version_{};
  std::vector<Range> ranges_;
};

}  // namespace treekey
