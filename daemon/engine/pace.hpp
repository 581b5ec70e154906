#pragma once

#include <algorithm>

#include "common/tpm/settings.hpp"
#include "common/util/clock.hpp"

/// How much work a link takes on at once.
namespace treekey {

/// The protocol's bound on the agreements of one link, and on those a follower may have asked for.
constexpr std::size_t max_agreements_in_flight = 512;
/// The protocol's bound on the inputs in one batch of each of them, which bounds their memory.
constexpr std::size_t max_inputs_in_flight = 1 << 24;

/// The work of one turn of the loop, in inputs, however few bytes asked for it: some 100 messages
/// at the default machine. A host that answered all it had at once would leave its peer idle, and
/// its clients waiting.
constexpr std::size_t inputs_in_turn = 3 << 18;
/// What any message costs on top of its inputs, in the same unit.
constexpr std::size_t message_cost = 2048;
/// The inputs in one batch of each agreement that the leader starts in one turn.
constexpr std::size_t inputs_started_in_turn = 3 << 19;

/// A path is local when a round trip takes less. Vectors cost nothing there.
constexpr Duration local_round_trip = std::chrono::milliseconds(10);
/// Where a handshake or a round of vectors takes this long, the path's rate may be the limit. It
/// can have looked local until then, since a shaper lets a handshake through in one burst.
constexpr Duration slow_round = std::chrono::milliseconds(200);

/// A larger batch saves round trips but wastes steps, so it pays on a long path, and when too few
/// `agreements` are wanted at once to fill the time between messages. On a `narrow` path bytes
/// count: steps are nearly all the bytes of vectors, and messages most of those of a seed.
inline std::size_t choose_batch(const Settings& settings, InputForm form, Duration round_trip,
                                bool narrow, std::size_t agreements) {
  using namespace std::chrono_literals;
  constexpr std::size_t most_inputs = 1 << 18;  // keeps one message's work well under a millisecond
  const std::size_t smallest = agreements < 32 ? 32 : 16;
  std::size_t batch = round_trip < 2ms ? smallest : round_trip < local_round_trip ? 64 : 128;
  if (narrow) batch = form == InputForm::vectors ? 32 : 128;
  return std::min(batch, most_inputs / settings.size());
}

/// How many key IDs may be in unanswered Assign messages on a new link: what the path carries in a
/// second, if the `handshake` took its time for a kilobyte, and no more than that at 9.6 kbit/s.
inline std::size_t first_assign_limit(Duration handshake) {
  constexpr Duration ids_in_kilobyte = 56 * std::chrono::seconds(1);
  return std::clamp<std::size_t>(ids_in_kilobyte / std::max(handshake, Duration(1)), 16, 64);
}

/// The same after an answer that `waited` this long beyond a round trip, with `assigning` under
/// way.
inline std::size_t next_assign_limit(std::size_t limit, std::size_t assigning, Duration waited) {
  using namespace std::chrono_literals;
  if (waited > 1s) return std::max<std::size_t>(limit / 2, 16);
  return waited < 250ms ? std::max(limit, 4 * assigning) : limit;
}

/// Whether the leader lets `ripe` of its `running` agreements wait for more before it stores and
/// confirms them. Keys that are confirmed together share every later commit, on both hosts. The
/// wait ends with a message from the peer, so on a slow path it would cost a round trip.
inline bool should_gather(std::size_t ripe, std::size_t running, Duration waited,
                          Duration round_trip) {
  using namespace std::chrono_literals;
  constexpr std::size_t group = 96;
  return ripe < std::min(running, group) && waited < 10ms && round_trip < 2ms;
}

}  // namespace treekey
