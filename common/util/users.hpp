#pragma once

#include <sys/types.h>

#include <filesystem>
#include <optional>
#include <string>

/// The system's users and groups.
namespace treekey {

/// The number, if it has no name.
std::string user_name(uid_t user);
/// By name or by number.
std::optional<gid_t> find_group(const std::string& name);

/// `path` from `folder`, with a leading `~` or `~USER` expanded as a shell would. Where something
/// exists under the literal name, that is meant.
std::filesystem::path expand_home(const std::filesystem::path& path,
                                  const std::filesystem::path& folder = {});

}  // namespace treekey
