#pragma once

#include <array>
#include <set>

#include "common/config/toml_table.hpp"

namespace treekey {

enum class Operation { get, new_keys, claim, rotate, status, reload };

/// As `allow` spells them, in the order of Operation.
constexpr std::array<std::string_view, 6> operation_names{"get",    "new",    "claim",
                                                          "rotate", "status", "reload"};

constexpr std::string_view to_string(Operation operation) {
  return operation_names.at(static_cast<std::size_t>(operation));
}

/// A user or a group that a rule names.
struct Principal {
  std::string written;  ///< a name or a number
  id_t id = 0;          ///< set by look_up_names()
  std::string name;     ///< likewise: a user's login name, or its number if it has none
};

struct Principals {
  std::vector<Principal> list;
  std::string origin;  ///< "file:line"
};

/// One `[access.NAME]` table. A list that is absent stands for all.
struct AccessRule {
  std::string name;
  Principals users;
  Principals groups;
  std::set<Operation> allow;
  std::optional<std::set<std::string>> peers;
  std::optional<std::vector<std::string>> labels;  ///< exact, or a prefix and a final *
};

using AccessRules = std::vector<AccessRule>;

/// A rule names a user or a group that does not exist. Unlike other errors in the configuration,
/// this one may go away by itself, when a directory such as LDAP becomes reachable.
struct UnknownName : Error {
  explicit UnknownName(const std::string& message) : Error(ErrorCode::invalid, message) {}
};

AccessRules read_access_rules(const TomlTable& main);
/// Apart from the reading, since a client in a container may not know the daemon's users.
/// Throws UnknownName.
void look_up_names(AccessRules& rules);

}  // namespace treekey
