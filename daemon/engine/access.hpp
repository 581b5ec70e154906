#pragma once

#include <map>

#include "common/config/access_rules.hpp"
#include "common/protocol/control.hpp"
#include "common/util/log.hpp"

namespace treekey {

/// Whom the kernel reports for a control connection.
struct Caller {
  uid_t user = 0;
  std::vector<gid_t> groups;  ///< the primary one and the supplementary ones
};

/// What a request asks for. Any grant will do for a part that is absent.
struct Need {
  Operation operation = Operation::get;
  std::optional<std::string> peer;
  std::optional<std::string> label;
};

/// Decides what a caller may do.
class Access {
 public:
  Access(AccessRules rules, uid_t own_user) : rules_(std::move(rules)), own_user_(own_user) {}
  void reconfigure(AccessRules rules) { rules_ = std::move(rules); }

  /// Throws Denied unless the request is granted, and returns what it needs. That is nothing if
  /// anybody may ask it.
  std::optional<Need> admit(const Caller& caller, const v1::Request& request, Time now);
  /// The same for a request that was admitted, perhaps under earlier rules.
  void require(const Caller& caller, const Need& need, Time now);
  [[nodiscard]] bool grants(const Caller& caller, const Need& need) const;
  [[nodiscard]] bool unrestricted(const Caller& caller) const;

  [[nodiscard]] v1::AccessReply describe(const Caller& caller) const;
  [[nodiscard]] std::uint64_t denials() const { return denials_; }

 private:
  [[nodiscard]] std::vector<const AccessRule*> rules_for(const Caller& caller) const;
  [[noreturn]] void deny(const Caller& caller, std::string_view what, Time now);

  AccessRules rules_;
  uid_t own_user_;
  std::uint64_t denials_ = 0;
  std::map<uid_t, log::Limiter> logs_;  // so that no user can hide another's denials
};

}  // namespace treekey
