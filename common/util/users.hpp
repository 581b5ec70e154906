#pragma once

#include <sys/types.h>

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

/// The system's users and groups. Any of these functions can block for many seconds on a directory
/// such as LDAP, so an event loop must not call them.
namespace treekey {

/// A user's or a group's number, in decimal. This alone asks no directory.
std::optional<id_t> parse_id(std::string_view text);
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
