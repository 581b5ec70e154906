#include "daemon/engine/link/liveness.hpp"

#include <fmt/format.h>

#include <utility>

#include "common/protocol/hello.hpp"

namespace treekey {
namespace {

using namespace std::chrono_literals;
using Stage = Liveness::Activity::Stage;

constexpr Duration no_progress_limit = 10s;
/// How late a keep-alive may be. This leaves TCP the time to retransmit it several times.
constexpr Duration keepalive_slack = 7s;
/// For a link that is starting or retiring, which has no reason to be quiet.
constexpr Duration short_silence_limit = 4s;
/// The limits on one message and on the start of a link, however steadily their bytes arrive.
constexpr Duration slowest_message = 5min;
constexpr Duration slowest_start = 1min;
constexpr std::size_t full_packet = 1500;

/// Keeps `since` at the time when a condition began to hold, and empty while it does not.
void track(std::optional<Time>& since, bool holds, Time now) {
  since = holds ? std::optional(since.value_or(now)) : std::nullopt;
}

}  // namespace

void Liveness::bytes_received(std::size_t size, bool completed_message, Time now) {
  large_arrived_ = large_arrived_ || size >= full_packet;
  message_arriving_ = !completed_message;
  if (message_arriving_) extend_deadline();
  // Until the link is selected, a whole message counts only if it is a step forward.
  if (message_arriving_ || activity_.stage != Stage::starting) restart_silence_timer(now);
}

std::optional<std::string> Liveness::check(const Activity& activity, Time now) {
  activity_ = activity;
  const bool starting = activity.stage == Stage::starting;
  track(owed_since_, activity.awaits_message || starting, now);
  track(no_progress_since_, activity.awaits_message, now);
  track(working_since_, activity.awaits_message || activity.holding_back || message_arriving_, now);
  if (now - last_heard_ >= silence_limit()) {
    return fmt::format("the peer has been silent for {}{}", format_duration(silence_limit()),
                       receiving_stalled() ? mtu_advice : "");
  }
  if (const Duration most = starting ? slowest_start : slowest_message;
      now - owed_since_.value_or(now) >= most) {
    return fmt::format("the peer has owed a message for {}", format_duration(most));
  }
  const Duration limit = fit_to_path(no_progress_limit, activity.round_trip);
  if (now - no_progress_since_.value_or(now) < limit) return std::nullopt;
  return fmt::format("the peer has left an agreement waiting for {}{}", format_duration(limit),
                     sending_stalled(last_heard_) ? mtu_advice : "");
}

std::string_view Liveness::advice_on_close(Time now) const {
  return sending_stalled(now) ? mtu_advice : "";
}

bool Liveness::is_stalling(Time now) const {
  const Duration half = fit_to_path(no_progress_limit, activity_.round_trip) / 2;
  return now - no_progress_since_.value_or(now) >= half &&
         (sending_stalled(last_heard_) || (receiving_stalled() && now - last_heard_ >= half));
}

// The peer's timeouts for work do not grow with the keepalive setting, so during work a keep-alive
// goes out at the default interval or sooner.
Time Liveness::next_keepalive() const {
  if (activity_.stage == Stage::starting) return Time::max();
  const Time idle = last_sent_ + activity_.keepalive;
  if (activity_.stage == Stage::retiring) return std::min(idle, last_sent_ + default_keepalive);
  if (!working_since_) return idle;
  return std::min(idle, std::max(last_sent_, *working_since_) + default_keepalive);
}

bool Liveness::take_busy_flag(Time now) {
  const bool slow =
      now - working_since_.value_or(now) >= 1s && std::exchange(message_arriving_, false);
  return slow || activity_.holding_back;
}

Time Liveness::next_deadline() const {
  if (activity_.stage != Stage::active || working_since_) return at_next_tick;
  return std::min(next_keepalive(), last_heard_ + silence_limit());
}

Duration Liveness::silence_limit() const {
  const Duration round_trip = activity_.round_trip;
  if (activity_.stage == Stage::active)
    return activity_.keepalive + fit_to_path(keepalive_slack, round_trip);
  if (activity_.stage == Stage::starting) {
    return fit_to_path(activity_.awaits_disk ? no_progress_limit : short_silence_limit, round_trip);
  }
  return default_keepalive + fit_to_path(short_silence_limit - default_keepalive, round_trip);
}

/// Whether a small message came from the peer well after it should have answered a large message.
bool Liveness::sending_stalled(Time heard) const {
  return activity_.large_in_flight && no_progress_since_ &&
         heard - *no_progress_since_ >= fit_to_path(2s, activity_.round_trip);
}

}  // namespace treekey
