#pragma once

#include <cstdint>
#include <optional>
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
};
constexpr int fault_kinds = 9;

struct Schedule {
  std::uint64_t seed = 0;
  /// With a frame, that is the one fault. Without, faults of every kind come at random.
  std::optional<std::uint64_t> frame;
  Fault fault = Fault::reset;
  /// Deletes a killed side's store, which breaks the promise and shows that the checks can fail.
  bool sabotage = false;
};

struct Verdict {
  std::string violation;  ///< empty if the promise held and the link recovered
  std::uint64_t frames = 0;
  std::uint64_t faults = 0;
  std::uint64_t keys_checked = 0;
};

/// Runs clients on both sides through one seeded schedule, and checks that no ID has two keys, that
/// every key handed out is on the other side, that none is claimed twice, and that the link heals.
Verdict run(const Schedule& schedule);

}  // namespace treekey::testing
