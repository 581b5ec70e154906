#pragma once

#include <vector>

#include "common/util/files.hpp"

/// How root touches a folder that a service's user writes, and that it therefore does not trust.
namespace treekey {

/// An absent folder must not be touched: it has no owner to act as, and somebody could put a link
/// in its place at any moment.
bool is_absent(const Path& folder);

/// While this exists, root has only the rights of a folder's owner to any file. It does nothing for
/// other users. seteuid() would also take away the right to locked memory, and fail allocations.
class AsOwnerOf {
 public:
  explicit AsOwnerOf(const Path& folder);
  AsOwnerOf(const AsOwnerOf&) = delete;
  AsOwnerOf& operator=(const AsOwnerOf&) = delete;
  ~AsOwnerOf() { restore(); }

 private:
  void restore() const;

  std::vector<gid_t> groups_;
  bool dropped_ = false;
};

}  // namespace treekey
