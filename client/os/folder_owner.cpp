#include "client/os/folder_owner.hpp"

#include <grp.h>
#include <sys/fsuid.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey {
namespace {

/// Whoever made a link to the folder could have aimed it anywhere, so that user counts first.
std::optional<Owner> untrusted_owner_of(const Path& folder) {
  const Path entry = folder.has_filename() ? folder : folder.parent_path();
  for (const auto inspect : {lstat, stat}) {
    struct stat status{};
    if (inspect(entry.c_str(), &status) == 0 && status.st_uid != 0) {
      return Owner{status.st_uid, status.st_gid};
    }
  }
  return std::nullopt;
}

/// These two calls report no failure, but each returns the ID that was in force before it.
bool act_as(const Owner& owner) {
  setfsgid(owner.group);
  setfsuid(owner.user);
  return static_cast<gid_t>(setfsgid(owner.group)) == owner.group &&
         static_cast<uid_t>(setfsuid(owner.user)) == owner.user;
}

}  // namespace

bool is_absent(const Path& folder) {
  struct stat status{};
  return stat(folder.c_str(), &status) != 0 && (errno == ENOENT || errno == ENOTDIR);
}

AsOwnerOf::AsOwnerOf(const Path& folder) {
  const std::optional<Owner> owner = geteuid() == 0 ? untrusted_owner_of(folder) : std::nullopt;
  if (!owner) return;
  groups_.resize(static_cast<std::size_t>(std::max(getgroups(0, nullptr), 0)));
  dropped_ = getgroups(static_cast<int>(groups_.size()), groups_.data()) >= 0 &&
             setgroups(0, nullptr) == 0;
  if (dropped_ && act_as(*owner)) return;
  restore();
  fail(ErrorCode::failed, "root cannot act as the owner of {} here; run this as that user",
       printable(folder.string()));
}

void AsOwnerOf::restore() const {
  if (!dropped_) return;
  act_as({geteuid(), getegid()});
  setgroups(groups_.size(), groups_.data());
}

}  // namespace treekey
