#include "common/config/access_rules.hpp"

#include <fmt/ranges.h>

#include <algorithm>

#include "common/config/config.hpp"
#include "common/protocol/key_schedule.hpp"
#include "common/util/text.hpp"
#include "common/util/users.hpp"

namespace treekey {
namespace {

std::set<Operation> read_operations(const TomlTable& table) {
  const std::vector<std::string> all(operation_names.begin(), operation_names.end());
  std::set<Operation> operations;
  for (const std::string& name : table.texts("allow").value_or(all)) {
    const auto found = std::ranges::find(all, to_lower(name));
    if (found == all.end()) {
      const std::string_view near = name == "watch" ? "get" : closest(name, operation_names);
      table.refuse("allow",
                   fmt::format("{} is not an operation; {}", quote(name),
                               near.empty() ? fmt::format("choose from {}", fmt::join(all, ", "))
                                            : fmt::format("did you mean \"{}\"?", near)));
    }
    operations.insert(static_cast<Operation>(found - all.begin()));
  }
  return operations;
}

Principals read_principals(const TomlTable& table, std::string_view key) {
  Principals principals{.origin = table.where(key)};
  if (const auto names = table.texts(key, TomlTable::Items::text_or_number)) {
    for (const std::string& name : *names) principals.list.push_back({.written = name});
  }
  return principals;
}

AccessRule read_rule(const std::string& name, const TomlTable& table) {
  table.allow_only({"users", "groups", "allow", "peers", "labels"});
  AccessRule rule{.name = name,
                  .users = read_principals(table, "users"),
                  .groups = read_principals(table, "groups"),
                  .allow = read_operations(table),
                  .labels = table.texts("labels", TomlTable::Items::exact_text)};
  if (rule.users.list.empty() && rule.groups.list.empty()) {
    table.refuse(
        {}, fmt::format(R"(the rule {} names nobody; add users = ["NAME"] or groups = ["NAME"])",
                        quote(name)));
  }
  if (const auto peers = table.texts("peers", TomlTable::Items::text_or_number)) {
    for (const std::string& peer : *peers) {
      if (peer == "*")
        table.refuse("peers", "peers has no wildcard; leave it out to grant them all");
      table.at("peers", "", [&] { check_peer_name(peer); });
    }
    rule.peers.emplace(peers->begin(), peers->end());
  }
  for (const std::string& label : rule.labels.value_or(std::vector<std::string>())) {
    if (label.size() - (label.ends_with('*') ? 1 : 0) <= KeyUse::max_label_size) continue;
    table.refuse("labels",
                 fmt::format("no label has over {} bytes; shorten it", KeyUse::max_label_size));
  }
  return rule;
}

void look_up(Principals& principals, std::string_view kind,
             std::optional<id_t> (*find)(const std::string&)) {
  for (Principal& principal : principals.list) {
    const std::string& name = principal.written;
    const std::optional<id_t> id = name.find('\0') == std::string::npos ? find(name) : std::nullopt;
    if (!id) {
      throw UnknownName(fmt::format(
          "{0}: there is no {1} {2}; correct the name, create the {1}, or give its number",
          principals.origin, kind, quote(name)));
    }
    principal.id = *id;
  }
}

}  // namespace

AccessRules read_access_rules(const TomlTable& main) {
  AccessRules rules;
  const std::optional<TomlTable> tables = main.table("access");
  if (!tables) return rules;
  for (const std::string& name : tables->keys()) {
    std::optional<TomlTable> table;
    try {
      table = tables->table(name);
    } catch (const Error&) {
      tables->refuse(name, "each rule needs a name; start it with a line like [access.app]");
    }
    rules.push_back(read_rule(name, table.value()));
  }
  return rules;
}

void look_up_names(AccessRules& rules) {
  for (AccessRule& rule : rules) {
    look_up(rule.users, "user", find_user);
    for (Principal& user : rule.users.list) user.name = user_name(user.id);
    look_up(rule.groups, "group", find_group);
  }
}

}  // namespace treekey
