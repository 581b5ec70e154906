#pragma once

#include "tests/sim/world.hpp"

namespace treekey::testing {

/// The operators of a World's two hosts. They change identities and the PSK, on one host or on both
/// at once, by a plan that is drawn from the seed. They do what the `treekey` commands do, and try
/// again when a command fails.
class Operators {
 public:
  /// What the operators see of the hosts, and do to them, apart from the commands.
  struct Hosts {
    std::function<bool(int host)> serving;
    std::function<void(int host)> restart;
  };

  /// Draws the plan, whose steps start within `span`. Call it before the hosts start. `hasty`
  /// operators switch without waiting for the peer, which breaks the invariant.
  Operators(World& world, Hosts hosts, Duration span, bool hasty);

  /// Whether this host's state_dir is read-only for good, so that next values are declared there.
  [[nodiscard]] bool is_read_only(int host) const { return read_only_ == host; }
  [[nodiscard]] bool are_done() const;
  /// Whether a host that could write its state would still accept a retired key or PSK.
  [[nodiscard]] bool is_retired_value_accepted() const;
  /// Runs after each step.
  std::function<void()> after_step = [] {};

 private:
  /// Returns whether it is done, and is otherwise tried again a little later.
  using Step = std::function<bool()>;

  std::uint64_t pick(std::uint64_t choices) { return world_.random().below(choices); }
  void plan_identity_changes(int host, Duration span);
  void plan_psk_changes(Duration span);
  void start(std::deque<Step> steps, Duration span);
  void go_on(std::deque<Step>& steps);

  /// Changes a host's files, and has its daemon reload or restart.
  Step edit(int host, const std::function<void(ConfiguredCredentials&)>& change);
  Step switch_identity(int host);
  Step renew_psk(int host);
  Step adopt(int host);

  World& world_;
  Hosts hosts_;
  bool hasty_;
  std::optional<int> read_only_;
  std::list<std::deque<Step>> tasks_;
  std::array<std::vector<PublicKey>, 2> retired_keys_;  // by their owner
  std::optional<Psk> retired_psk_;
};

}  // namespace treekey::testing
