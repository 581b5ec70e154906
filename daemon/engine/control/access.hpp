#pragma once

#include <map>
#include <unordered_map>

#include "common/config/access_rules.hpp"
#include "common/protocol/control.hpp"
#include "common/util/log.hpp"

namespace treekey {

/// The user at the other end of a control connection, as the kernel reports it.
struct Caller {
  uid_t user = 0;
  std::vector<gid_t> groups;  ///< the primary group and the supplementary groups
};

/// The permission that a request needs. Where the peer or the label is absent, any will do.
struct Permission {
  Operation operation = Operation::get;
  std::optional<std::string> peer;
  std::optional<std::string> label;

  bool operator==(const Permission&) const = default;
};

/// Empty for a request that no rule can grant. See Access::admit().
std::optional<Permission> permission_for(const v1::Request& request);

/// Decides what a caller may do.
class Access {
 public:
  Access(AccessRules rules, uid_t own_user) : own_user_(own_user) { reconfigure(std::move(rules)); }
  Access(const Access&) = delete;
  Access& operator=(const Access&) = delete;

  void reconfigure(AccessRules rules);
  /// Changes with every reconfigure(). Until then, whatever was granted stays granted.
  [[nodiscard]] std::uint64_t generation() const { return generation_; }

  /// Throws Denied unless the request is granted. Anybody may ask about their own access. Any other
  /// request that has no permission_for() is only for an unrestricted caller.
  void admit(const Caller& caller, const v1::Request& request, Time now);
  /// Throws Denied unless grants() is true.
  void require(const Caller& caller, const Permission& needed, Time now);
  [[nodiscard]] bool grants(const Caller& caller, const Permission& needed) const;

  [[nodiscard]] v1::AccessReply describe(const Caller& caller) const;
  [[nodiscard]] std::uint64_t denials() const { return denials_; }

 private:
  using RuleList = std::vector<const AccessRule*>;

  [[nodiscard]] bool is_unrestricted(const Caller& caller) const;
  [[nodiscard]] std::vector<const RuleList*> rule_lists_for(const Caller& caller) const;
  [[noreturn]] void deny(const Caller& caller, std::string_view what, Time now);

  uid_t own_user_;
  AccessRules rules_;
  std::unordered_map<id_t, RuleList> rules_by_user_;
  std::unordered_map<id_t, RuleList> rules_by_group_;
  std::uint64_t generation_ = 0;
  std::uint64_t denials_ = 0;
  std::map<uid_t, log::Limiter>
      logs_;  // one for each user, so that none can hide another's denials
};

}  // namespace treekey
