#pragma once

#include <sys/types.h>

#include <optional>
#include <string>
#include <vector>

namespace treekey {

/// The user at the other end of a control connection: what the kernel reports, and what the local
/// account files add to that.
struct Caller {
  uid_t user = 0;
  std::vector<gid_t> groups;  ///< the primary group and the supplementary groups
  std::string name;           ///< empty unless the user is in the local password file

  /// The users to whom /etc/subuid gives this UID. Any of them can act under it, as in a rootless
  /// container. Each is a number, or a name that the local password file lacks. A caller with a
  /// `name` has no owners.
  std::vector<std::string> owners;
  /// The first owner's UID, or where only its name is known, the first UID of its range.
  std::optional<uid_t> owners_account;

  /// The daemon's user namespace has no number for this user. `user` is then the overflow UID,
  /// which stands for every such user, and `groups` is empty.
  bool unmapped = false;

  /// Limits count by this, so that a user gains nothing by calling under its 65,536 other UIDs.
  [[nodiscard]] uid_t account() const { return owners_account.value_or(user); }
};

}  // namespace treekey
