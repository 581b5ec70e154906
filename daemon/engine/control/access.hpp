#pragma once

#include <map>
#include <unordered_map>

#include "common/config/access_rules.hpp"
#include "common/protocol/control.hpp"
#include "common/util/log.hpp"
#include "daemon/engine/caller.hpp"

namespace treekey {

/// The permission that a request needs. Where the peer or the label is absent, any will do.
struct Permission {
  Operation operation = Operation::get;
  std::optional<std::string> peer;
  std::optional<std::string> label;
  /// The rule must name the caller's user and this very label. A group or a pattern will not do.
  bool by_name = false;

  bool operator==(const Permission&) const = default;
};

/// Empty for a request that no rule can grant. See Access::admit().
std::optional<Permission> permission_for(const v1::Request& request);

/// Decides what a caller may do.
class Access {
 public:
  /// No rule can list this name, so only a rule with no `peers` grants it.
  static constexpr const char* every_peer = "";

  Access(AccessRules rules, uid_t own_user) : own_user_(own_user) { reconfigure(std::move(rules)); }
  Access(const Access&) = delete;
  Access& operator=(const Access&) = delete;

  void reconfigure(AccessRules rules);
  /// Changes with every reconfigure(). Until then, whatever was granted stays granted.
  [[nodiscard]] std::uint64_t generation() const { return generation_; }

  /// Throws Denied unless the request is granted. Anybody may ask about their own access, and only
  /// root and the daemon's user may cut off or suspend a peer, or renew a PSK. Any other request
  /// that has no permission_for() is only for an unrestricted caller.
  void admit(const Caller& caller, const v1::Request& request, Time now);
  /// Throws Denied unless grants() is true.
  void require(const Caller& caller, const Permission& needed, Time now);
  [[nodiscard]] bool grants(const Caller& caller, const Permission& needed) const;

  [[nodiscard]] v1::AccessReply describe(const Caller& caller) const;
  [[nodiscard]] std::uint64_t denials() const { return denials_; }

 private:
  using RuleList = std::vector<const AccessRule*>;

  [[nodiscard]] bool is_administrator(const Caller& caller) const;
  [[nodiscard]] bool is_unrestricted(const Caller& caller) const;
  /// Those of the caller's owners that a rule names.
  [[nodiscard]] std::set<id_t> named_owners(const Caller& caller) const;
  /// An owner that is known only by name, and could be a user whom a rule gives only by number.
  [[nodiscard]] std::optional<std::string> unmatched_owner(const Caller& caller) const;
  [[nodiscard]] std::string name_of(id_t user) const;
  /// Why other rules apply than the caller's UID and groups suggest. Empty if they do not.
  [[nodiscard]] std::string note_on(const Caller& caller) const;
  [[nodiscard]] std::vector<const RuleList*> rule_lists_for(const Caller& caller) const;
  [[noreturn]] void deny(const Caller& caller, std::string_view what, Time now);

  uid_t own_user_;
  AccessRules rules_;
  std::unordered_map<id_t, RuleList> rules_by_user_;
  std::unordered_map<id_t, RuleList> rules_by_number_;  // those that give the user as a number
  std::unordered_map<id_t, RuleList> rules_by_group_;
  // The users that rules name, as they were looked up with the configuration.
  std::unordered_map<id_t, std::string> names_;
  std::unordered_map<std::string, id_t> users_by_spelling_;
  std::optional<id_t> nameless_user_;  // one of them for whom the lookup found no name
  std::uint64_t generation_ = 0;
  std::uint64_t denials_ = 0;
  std::map<uid_t, log::Limiter> logs_;  // by account, so that none can hide another's denials
};

}  // namespace treekey
