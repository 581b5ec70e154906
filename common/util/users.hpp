#pragma once

#include <sys/types.h>

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

/// The system's users and groups.
namespace treekey {

/// The number, if it has no name.
std::string user_name(uid_t user);
/// Each by name or by number.
std::optional<uid_t> find_user(const std::string& name);
std::optional<gid_t> find_group(const std::string& name);
/// Those that the user has after logging in.
std::vector<gid_t> groups_of(uid_t user);

/// `path` from `folder`, with a leading `~` or `~USER` expanded as a shell would. Where something
/// exists under the literal name, that is meant.
std::filesystem::path expand_home(const std::filesystem::path& path,
                                  const std::filesystem::path& folder = {});

}  // namespace treekey
