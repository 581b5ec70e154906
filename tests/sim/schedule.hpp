#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <span>
#include <string>

namespace treekey::testing {

/// What happens at a message boundary.
enum class Fault {
  reset,            ///< the connections break, and both sides learn of it
  silence,          ///< the connections go dead unnoticed
  kill_receiver,    ///< before it has committed or answered
  kill_answerer,    ///< the receiver, after it has committed and answered
  kill_sender,      ///< the other side
  vanish_receiver,  ///< it restarts, and its old connections stay silent
  failed_writes,    ///< the receiver's store cannot be written for a while, or only in part
  clone,            ///< a copy of the receiver competes for the link, until the storm ends
  delay_jumps,      ///< the round trip jumps to as much as 10 s, and later falls back
  reboot_receiver,  ///< as kill_answerer, and it loses its key store
  reboot_sender,
  failed_state,  ///< for a while, writes to state_dir fail on one host or on both
};

inline constexpr std::array faults_of_keys{
    Fault::reset,         Fault::silence,     Fault::kill_receiver,
    Fault::kill_answerer, Fault::kill_sender, Fault::vanish_receiver,
    Fault::failed_writes, Fault::clone,       Fault::delay_jumps};
inline constexpr std::array faults_of_changes{
    Fault::reset,         Fault::silence,         Fault::kill_receiver, Fault::kill_answerer,
    Fault::kill_sender,   Fault::vanish_receiver, Fault::failed_writes, Fault::reboot_receiver,
    Fault::reboot_sender, Fault::failed_state};

/// A deliberate break of the rules, which shows that the checks can fail.
enum class Sabotage {
  none,
  store_forgets,  ///< a killed host loses its key store
  state_forgets,  ///< a rebooted host loses its state_dir, as if that had not been synced
  hasty_switch,   ///< an operator switches identity without waiting for the peer
};

struct Schedule {
  std::uint64_t seed = 0;
  /// With a frame, that is the one fault. Without, faults of every kind come at random.
  std::optional<std::uint64_t> frame;
  Fault fault = Fault::reset;
  Sabotage sabotage = Sabotage::none;
  /// Whether operators change the credentials meanwhile.
  bool changes = false;

  [[nodiscard]] std::span<const Fault> faults() const {
    return changes ? std::span<const Fault>(faults_of_changes) : faults_of_keys;
  }
};

struct Verdict {
  std::string violation;  ///< empty if the promise held and the link recovered
  std::uint64_t frames = 0;
  std::uint64_t faults = 0;
  std::uint64_t keys_checked = 0;
  bool leader_changed = false;
};

/// Runs clients on both sides through one seeded schedule, and checks that no ID has two keys, that
/// every key handed out is on the other side, that none is claimed twice, and that the link heals.
/// With `changes`, it also checks that the hosts always have credentials in common, that the
/// current key has no gap, that every change ends, and that no retired value is accepted
/// afterwards.
Verdict run(const Schedule& schedule);

}  // namespace treekey::testing
