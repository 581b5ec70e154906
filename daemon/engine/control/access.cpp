#include "daemon/engine/control/access.hpp"

#include <algorithm>

#include "common/util/text.hpp"
#include "common/util/users.hpp"

namespace treekey {
namespace {

bool covers(const AccessRule& rule, const Permission& needed) {
  const auto matches = [&](std::string_view pattern) {
    const std::string& label = needed.label.value();
    return pattern.ends_with('*') ? label.starts_with(pattern.substr(0, pattern.size() - 1))
                                  : label == pattern;
  };
  return rule.allow.contains(needed.operation) &&
         (!needed.peer || !rule.peers || rule.peers->contains(*needed.peer)) &&
         (!needed.label || !rule.labels || std::ranges::any_of(*rule.labels, matches));
}

}  // namespace

std::optional<Permission> permission_for(const v1::Request& request) {
  using Body = v1::Request::BodyCase;
  const std::optional<std::string> peer =
      request.peer().empty() ? std::nullopt : std::optional(request.peer());
  switch (request.body_case()) {
    case Body::kGet:
      return Permission{Operation::get, peer, request.get().label()};
    case Body::kWatch:
      return Permission{Operation::get, peer, request.watch().label()};
    case Body::kNewKeys:
      return Permission{Operation::new_keys, peer, request.new_keys().label()};
    case Body::kClaim:
      return Permission{Operation::claim, peer, request.claim().label()};
    case Body::kAcknowledge:  // these two touch only what the caller's token has claimed
    case Body::kRelease:
      return Permission{Operation::claim, peer};
    case Body::kRotate:
      return Permission{Operation::rotate, peer};
    case Body::kStatus:
      return Permission{Operation::status, peer};
    case Body::kReload:
      return Permission{Operation::reload};
    default:
      return std::nullopt;
  }
}

void Access::reconfigure(AccessRules rules) {
  rules_ = std::move(rules);
  rules_by_user_.clear();
  rules_by_group_.clear();
  for (const AccessRule& rule : rules_) {
    for (const id_t user : rule.users.ids) rules_by_user_[user].push_back(&rule);
    for (const id_t group : rule.groups.ids) rules_by_group_[group].push_back(&rule);
  }
  ++generation_;
}

void Access::admit(const Caller& caller, const v1::Request& request, Time now) {
  if (request.has_access() && !request.access().has_other()) return;
  if (const std::optional<Permission> needed = permission_for(request)) {
    require(caller, *needed, now);
  } else if (!is_unrestricted(caller)) {
    deny(caller,
         request.has_access() ? "a look at another user's access, which takes sudo"
                              : "a request of an unknown kind",
         now);
  }
}

void Access::require(const Caller& caller, const Permission& needed, Time now) {
  if (grants(caller, needed)) return;
  std::string what = quote(to_string(needed.operation));
  if (needed.peer) what += " for the peer " + quote(*needed.peer);
  if (needed.label) what += " under the label " + quote(*needed.label);
  deny(caller, what, now);
}

bool Access::grants(const Caller& caller, const Permission& needed) const {
  if (is_unrestricted(caller)) return true;
  return std::ranges::any_of(rule_lists_for(caller), [&](const RuleList* rules) {
    return std::ranges::any_of(*rules,
                               [&](const AccessRule* rule) { return covers(*rule, needed); });
  });
}

bool Access::is_unrestricted(const Caller& caller) const {
  return rules_.empty() || caller.user == 0 || caller.user == own_user_;
}

v1::AccessReply Access::describe(const Caller& caller) const {
  v1::AccessReply reply;
  reply.set_user(caller.user);
  reply.set_unrestricted(is_unrestricted(caller));
  if (reply.unrestricted()) return reply;
  std::set<const AccessRule*> applying;  // each rule once, in the order of the configuration
  for (const RuleList* rules : rule_lists_for(caller))
    applying.insert(rules->begin(), rules->end());
  for (const AccessRule* rule : applying) {
    v1::AccessReply::Rule& shown = *reply.add_rules();
    shown.set_name(rule->name);
    for (const Operation operation : rule->allow)
      shown.add_allow(std::string(to_string(operation)));
    shown.set_all_peers(!rule->peers);
    if (rule->peers) shown.mutable_peers()->Add(rule->peers->begin(), rule->peers->end());
    shown.set_all_labels(!rule->labels);
    if (rule->labels) shown.mutable_labels()->Add(rule->labels->begin(), rule->labels->end());
  }
  return reply;
}

// As in a POSIX ACL, rules that name the user replace those that name its groups.
std::vector<const Access::RuleList*> Access::rule_lists_for(const Caller& caller) const {
  if (const auto own = rules_by_user_.find(caller.user); own != rules_by_user_.end()) {
    return {&own->second};
  }
  std::vector<const RuleList*> lists;
  for (const gid_t group : caller.groups) {
    const auto found = rules_by_group_.find(group);
    if (found != rules_by_group_.end()) lists.push_back(&found->second);
  }
  return lists;
}

void Access::deny(const Caller& caller, std::string_view what, Time now) {
  ++denials_;
  const std::string denial = fmt::format("access is denied: no rule grants the user {} {}",
                                         printable(user_name(caller.user)), what);
  logs_[caller.user].write(now, log::Level::warning, denial);
  throw Denied(denial + R"(; "treekey access" shows what is granted, and [access] in the daemon's )"
                        "configuration can grant more");
}

}  // namespace treekey
