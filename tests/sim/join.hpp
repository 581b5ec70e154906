#pragma once

#include "tests/sim/world.hpp"

namespace treekey::testing {

enum class JoinFault { kill, silent_kill, reboot, full_disk, uncertain_disk, cut, silent_cut };

/// A World in which host 0 has invited, and host 1 has the token. So may a rival. The hosts have
/// random identities, so either may lead. The invariants are checked after every event.
class Join {
 public:
  static constexpr int inviter = 0;
  static constexpr int joiner = 1;
  static constexpr int rival = World::clone_host;
  static constexpr Duration token_lifetime = std::chrono::hours(1);

  /// It starts no host.
  explicit Join(std::uint64_t seed, bool with_rival = false);

  World world;
  /// The first invariant that was broken. Empty if none was.
  std::string violation;
  /// Runs when a frame has reached its engine and before that has answered, and after every event.
  std::function<void()> at_each_step = [] {};

  /// As `treekey invite` does. The joiners keep the token that they have.
  void invite();
  /// As `treekey join` does, with the latest token.
  void give_token_to(int host);
  void start_all();
  /// The fault ends by itself after `lasts`. A cut ignores `host`.
  void inflict(JoinFault fault, int host, Duration lasts);

  /// Whether this host and the inviter serve the same key, and have erased the temporary
  /// credentials.
  bool has_finished(int host);
  bool is_refused(int host);

 private:
  void prepare(int host);
  void write_state(int host, const PairState& state);
  void check_sent(int host, LinkId link, ByteView bytes);
  void check_disks();
  void require(bool holds, std::string_view invariant);

  std::optional<InvitationKeys> token_;
  std::set<PublicKey> temporary_keys_;
};

}  // namespace treekey::testing
