#pragma once

#include "daemon/engine/peer/credentials.hpp"
#include "daemon/engine/peer/health.hpp"

namespace treekey {

/// Makes the changes to a pair's state that the peer's messages cause. It limits how often a peer
/// can have the disk written, and brings the rest of the daemon in line with each new state.
class StateWrites {
 public:
  StateWrites(const LinkContext& context, Credentials& credentials, Identities& identities,
              Health& health)
      : context_(context), credentials_(credentials), identities_(identities), health_(health) {}

  /// Makes the change if the disk and the peer's allowance let it, and otherwise sets failure().
  ChangeResult store(PairState changed, Time now);
  /// For a change that holds even if it cannot be written.
  void store_if_possible(PairState changed, Time now);
  void log_changes_since(const PairState& before) const;

  /// Why the latest store() has failed. Empty if it has not.
  [[nodiscard]] const std::string& failure() const { return failure_; }
  void forget_failure() { failure_.clear(); }

 private:
  [[nodiscard]] const PairState& state() const { return credentials_.state(); }
  [[nodiscard]] const std::string& name() const { return context_.config.name; }
  void follow(const PairState& before);

  const LinkContext& context_;
  Credentials& credentials_;
  Identities& identities_;
  Health& health_;
  Time paid_until_;  // each write moves this on, and it may be only so far ahead of the clock
  std::string failure_;
  std::string logged_failure_;
};

}  // namespace treekey
