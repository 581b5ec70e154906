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

/// A larger batch saves round trips but wastes steps, so it pays on a slow path, and when too few
/// `agreements` are wanted at once to fill the time between messages.
inline std::size_t choose_batch(const Settings& settings, Duration round_trip,
                                std::size_t agreements) {
  using namespace std::chrono_literals;
  constexpr std::size_t most_inputs = 1 << 18;  // keeps one message's work well under a millisecond
  const std::size_t smallest = agreements < 32 ? 32 : 16;
  const std::size_t batch = round_trip < 2ms ? smallest : round_trip < 10ms ? 64 : 128;
  return std::min(batch, most_inputs / settings.size());
}

/// Enough one-time agreements to keep one host busy while the other commits, and few enough that a
/// round of them all is about a megabyte.
inline std::size_t choose_parallelism(const Settings& settings, std::size_t batch) {
  constexpr std::size_t most_inputs = 3 << 19;
  return std::clamp<std::size_t>(most_inputs / (batch * settings.size()), 2,
                                 max_agreements_in_flight);
}

/// Bytes from the peer that hold 30 to 70 messages at the default machine. A host that answered all
/// it had at once would leave its peer idle, and its clients waiting.
inline std::size_t choose_turn_size(Role role) { return role == Role::leader ? 3 << 10 : 64 << 10; }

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
