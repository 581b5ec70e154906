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
  if (needed.by_name && (!rule.labels || std::ranges::count(*rule.labels, needed.label) == 0)) {
    return false;
  }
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
    case Body::kWatchAll:
      return Permission{Operation::get, std::nullopt, request.watch_all().label(), true};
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
  rules_by_number_.clear();
  rules_by_group_.clear();
  names_.clear();
  users_by_spelling_.clear();
  nameless_user_.reset();
  for (const AccessRule& rule : rules_) {
    for (const Principal& user : rule.users.list) {
      const std::string number = std::to_string(user.id);
      rules_by_user_[user.id].push_back(&rule);
      if (user.written == number) rules_by_number_[user.id].push_back(&rule);
      names_[user.id] = user.name;
      if (user.name == number) nameless_user_ = user.id;
      for (const std::string& spelling : {user.written, user.name, number}) {
        users_by_spelling_[spelling] = user.id;
      }
    }
    for (const Principal& group : rule.groups.list) rules_by_group_[group.id].push_back(&rule);
  }
  ++generation_;
}

void Access::admit(const Caller& caller, const v1::Request& request, Time now) {
  if (request.has_access() && !request.access().has_other()) return;
  if (const std::optional<Permission> needed = permission_for(request)) {
    require(caller, *needed, now);
  } else if (request.has_cut_off()) {
    if (!is_administrator(caller)) deny(caller, "cutting a peer off, which takes sudo", now);
  } else if (request.has_suspend()) {
    if (!is_administrator(caller)) deny(caller, "suspending a peer, which takes sudo", now);
  } else if (request.has_renew_psk()) {
    if (!is_administrator(caller)) deny(caller, "renewing a PSK, which takes sudo", now);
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
  if (needed.by_name) what += " for notes, which takes that user in users and that label in labels";
  deny(caller, what, now);
}

bool Access::grants(const Caller& caller, const Permission& needed) const {
  if (is_unrestricted(caller)) return true;
  if (needed.by_name && !rules_by_user_.contains(caller.user) && named_owners(caller).empty()) {
    return false;
  }
  return std::ranges::any_of(rule_lists_for(caller), [&](const RuleList* rules) {
    return std::ranges::any_of(*rules,
                               [&](const AccessRule* rule) { return covers(*rule, needed); });
  });
}

bool Access::is_administrator(const Caller& caller) const {
  return !caller.unmapped && (caller.user == 0 || caller.user == own_user_);
}

bool Access::is_unrestricted(const Caller& caller) const {
  return rules_.empty() || is_administrator(caller);
}

v1::AccessReply Access::describe(const Caller& caller) const {
  v1::AccessReply reply;
  reply.set_user(caller.user);
  reply.set_unrestricted(is_unrestricted(caller));
  if (reply.unrestricted()) return reply;
  reply.set_note(note_on(caller));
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

std::set<id_t> Access::named_owners(const Caller& caller) const {
  std::set<id_t> named;
  for (const std::string& owner : caller.owners) {
    const auto user = users_by_spelling_.find(owner);
    if (user != users_by_spelling_.end()) named.insert(user->second);
  }
  return named;
}

std::optional<std::string> Access::unmatched_owner(const Caller& caller) const {
  if (!nameless_user_) return std::nullopt;
  for (const std::string& owner : caller.owners) {
    if (!parse_id(owner) && !users_by_spelling_.contains(owner)) return owner;
  }
  return std::nullopt;
}

// As in a POSIX ACL, rules that name the user replace those that name its groups. A user keeps its
// groups under a subordinate UID, so its rules must follow it there.
std::vector<const Access::RuleList*> Access::rule_lists_for(const Caller& caller) const {
  const auto& by_user = caller.unmapped ? rules_by_number_ : rules_by_user_;
  if (const auto own = by_user.find(caller.user); own != by_user.end()) return {&own->second};
  const std::set<id_t> owners = named_owners(caller);
  if (caller.unmapped || owners.size() > 1) return {};  // there is no telling who it is
  if (!owners.empty()) return {&rules_by_user_.at(*owners.begin())};
  if (unmatched_owner(caller)) return {};
  std::vector<const RuleList*> lists;
  for (const gid_t group : caller.groups) {
    const auto found = rules_by_group_.find(group);
    if (found != rules_by_group_.end()) lists.push_back(&found->second);
  }
  return lists;
}

std::string Access::name_of(id_t user) const {
  const auto name = names_.find(user);
  return name != names_.end() ? printable(name->second) : std::to_string(user);
}

std::string Access::note_on(const Caller& caller) const {
  if (caller.unmapped) {
    return fmt::format(
        "{0} stands for every user that the daemon's user namespace does not map, so only a rule "
        "with users = [{0}] applies",
        caller.user);
  }
  if (rules_by_user_.contains(caller.user)) return "";
  const std::set<id_t> owners = named_owners(caller);
  if (owners.empty()) {
    const std::optional<std::string> owner = unmatched_owner(caller);
    if (!owner) return "";
    return fmt::format(
        "{0} is a subordinate UID of {1}, who could be the user {2} that a rule gives by number, "
        "so no rule applies until /etc/subuid gives {1} by number too",
        caller.user, printable(*owner), nameless_user_.value());
  }
  if (owners.size() == 1) {
    return fmt::format("{} is a subordinate UID of {}, whose rules apply", caller.user,
                       name_of(*owners.begin()));
  }
  return fmt::format(
      "/etc/subuid gives {} to both {} and {}, so no rule applies until it is "
      "corrected",
      caller.user, name_of(*owners.begin()), name_of(*owners.rbegin()));
}

void Access::deny(const Caller& caller, std::string_view what, Time now) {
  ++denials_;
  const std::string user = caller.unmapped       ? std::to_string(caller.user)
                           : caller.name.empty() ? name_of(caller.user)
                                                 : printable(caller.name);
  std::string denial = fmt::format("access is denied: no rule grants the user {} {}", user, what);
  if (const std::string note = note_on(caller); !note.empty()) denial += " (" + note + ")";
  logs_[caller.account()].write(now, log::Level::warning, denial);
  throw Denied(denial + R"(; "treekey access" shows what is granted, and [access] in the daemon's )"
                        "configuration can grant more");
}

}  // namespace treekey
