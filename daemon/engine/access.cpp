#include "daemon/engine/access.hpp"

#include <algorithm>

#include "common/util/text.hpp"
#include "common/util/users.hpp"

namespace treekey {
namespace {

/// Empty for a request that is not listed here, which only an unrestricted caller may make.
std::optional<Need> classify(const v1::Request& request) {
  using Body = v1::Request::BodyCase;
  const std::optional<std::string> peer =
      request.peer().empty() ? std::nullopt : std::optional(request.peer());
  switch (request.body_case()) {
    case Body::kGet:
      return Need{Operation::get, peer, request.get().label()};
    case Body::kWatch:
      return Need{Operation::get, peer, request.watch().label()};
    case Body::kNewKeys:
      return Need{Operation::new_keys, peer, request.new_keys().label()};
    case Body::kClaim:
      return Need{Operation::claim, peer, request.claim().label()};
    case Body::kAcknowledge:  // these two touch only what the caller's token has claimed
    case Body::kRelease:
      return Need{Operation::claim, peer};
    case Body::kRotate:
      return Need{Operation::rotate, peer};
    case Body::kStatus:
      return Need{Operation::status, peer};
    case Body::kReload:
      return Need{Operation::reload};
    default:
      return std::nullopt;
  }
}

bool covers(const AccessRule& rule, const Need& need) {
  const auto matches = [&](std::string_view pattern) {
    const std::string& label = need.label.value();
    return pattern.ends_with('*') ? label.starts_with(pattern.substr(0, pattern.size() - 1))
                                  : label == pattern;
  };
  return rule.allow.contains(need.operation) &&
         (!need.peer || !rule.peers || rule.peers->contains(*need.peer)) &&
         (!need.label || !rule.labels || std::ranges::any_of(*rule.labels, matches));
}

}  // namespace

std::optional<Need> Access::admit(const Caller& caller, const v1::Request& request, Time now) {
  if (request.has_access() && !request.access().has_other()) return std::nullopt;
  std::optional<Need> need = classify(request);
  if (need) {
    require(caller, *need, now);
  } else if (!unrestricted(caller)) {
    deny(caller,
         request.has_access() ? "a look at another user's access, which takes sudo"
                              : "a request of an unknown kind",
         now);
  }
  return need;
}

void Access::require(const Caller& caller, const Need& need, Time now) {
  if (grants(caller, need)) return;
  std::string what = quote(to_string(need.operation));
  if (need.peer) what += " for the peer " + quote(*need.peer);
  if (need.label) what += " under the label " + quote(*need.label);
  deny(caller, what, now);
}

bool Access::grants(const Caller& caller, const Need& need) const {
  return unrestricted(caller) || std::ranges::any_of(rules_for(caller), [&](const auto* rule) {
           return covers(*rule, need);
         });
}

bool Access::unrestricted(const Caller& caller) const {
  return rules_.empty() || caller.user == 0 || caller.user == own_user_;
}

v1::AccessReply Access::describe(const Caller& caller) const {
  v1::AccessReply reply;
  reply.set_user(caller.user);
  reply.set_unrestricted(unrestricted(caller));
  if (reply.unrestricted()) return reply;
  for (const AccessRule* rule : rules_for(caller)) {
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
std::vector<const AccessRule*> Access::rules_for(const Caller& caller) const {
  std::vector<const AccessRule*> by_user;
  std::vector<const AccessRule*> by_group;
  for (const AccessRule& rule : rules_) {
    const auto named = [&](gid_t group) { return rule.groups.ids.contains(group); };
    if (rule.users.ids.contains(caller.user)) by_user.push_back(&rule);
    if (by_user.empty() && std::ranges::any_of(caller.groups, named)) by_group.push_back(&rule);
  }
  return by_user.empty() ? by_group : by_user;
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
