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

/// The users or the groups of a rule.
struct Principals {
  std::vector<std::string> names;  ///< or numbers, as written
  std::string origin;              ///< "file:line"
  std::set<id_t> ids;              ///< empty until look_up_names()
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

AccessRules read_access_rules(const TomlTable& main);
/// Apart from the reading, since a client in a container may not know the daemon's users.
void look_up_names(AccessRules& rules);

}  // namespace treekey
