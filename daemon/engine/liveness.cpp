#include "daemon/engine/liveness.hpp"

#include <fmt/format.h>

#include <utility>

#include "common/protocol/hello.hpp"

namespace treekey {
namespace {

using namespace std::chrono_literals;
using Stage = Liveness::Activity::Stage;

constexpr Duration longest_wait = 10s;
/// Past a keep-alive that was due, which leaves TCP the time to send it several times.
constexpr Duration keepalive_slack = 7s;
/// For a link that is starting or retiring, which has no reason to be quiet.
constexpr Duration short_silence_limit = 4s;
/// However steadily its bytes arrive.
constexpr Duration slowest_message = 5min;
constexpr Duration slowest_start = 1min;
constexpr std::size_t full_packet = 1500;

void track(std::optional<Time>& since, bool holds, Time now) {
  since = holds ? std::optional(since.value_or(now)) : std::nullopt;
}

}  // namespace

void Liveness::received(std::size_t size, bool completed, Time now) {
  large_arrived_ = large_arrived_ || size >= full_packet;
  arriving_ = !completed;
  if (arriving_) excused();
  // Until the link is selected, a whole message counts only if it is a step forward.
  if (arriving_ || activity_.stage != Stage::starting) heard(now);
}

std::optional<std::string> Liveness::check(const Activity& activity, Time now) {
  activity_ = activity;
  const bool starting = activity.stage == Stage::starting;
  track(owed_since_, activity.expecting || starting, now);
  track(waiting_since_, activity.expecting, now);
  track(working_since_, activity.expecting || activity.holding || arriving_, now);
  if (now - last_heard_ >= silence_limit()) {
    return fmt::format("the peer has been silent for {}{}", format_duration(silence_limit()),
                       receiving_stalled() ? mtu_advice : "");
  }
  if (const Duration most = starting ? slowest_start : slowest_message;
      now - owed_since_.value_or(now) >= most) {
    return fmt::format("the peer has owed a message for {}", format_duration(most));
  }
  const Duration limit = fit_to_path(longest_wait, activity.round_trip);
  if (now - waiting_since_.value_or(now) < limit) return std::nullopt;
  return fmt::format("the peer has left an agreement waiting for {}{}", format_duration(limit),
                     sending_stalled(last_heard_) ? mtu_advice : "");
}

std::string_view Liveness::explain_end(Time now) const {
  return sending_stalled(now) ? mtu_advice : "";
}

bool Liveness::stalling(Time now) const {
  const Duration half = fit_to_path(longest_wait, activity_.round_trip) / 2;
  return now - waiting_since_.value_or(now) >= half &&
         (sending_stalled(last_heard_) || (receiving_stalled() && now - last_heard_ >= half));
}

// The peer's deadlines for work do not grow with the setting, so during work the default applies.
Time Liveness::next_keepalive() const {
  if (activity_.stage == Stage::starting) return Time::max();
  const Time idle = last_sent_ + keepalive_;
  if (activity_.stage == Stage::retiring) return std::min(idle, last_sent_ + default_keepalive);
  if (!working_since_) return idle;
  return std::min(idle, std::max(last_sent_, *working_since_) + default_keepalive);
}

bool Liveness::take_busy(Time now) {
  const bool slow = now - working_since_.value_or(now) >= 1s && std::exchange(arriving_, false);
  return slow || activity_.holding;
}

Time Liveness::due() const {
  if (activity_.stage != Stage::active || working_since_) return {};
  return std::min(next_keepalive(), last_heard_ + silence_limit());
}

Duration Liveness::silence_limit() const {
  const Duration round_trip = activity_.round_trip;
  if (activity_.stage == Stage::active)
    return keepalive_ + fit_to_path(keepalive_slack, round_trip);
  if (activity_.stage == Stage::starting) return fit_to_path(short_silence_limit, round_trip);
  return default_keepalive + fit_to_path(short_silence_limit - default_keepalive, round_trip);
}

/// Whether something small came from the peer well after it should have answered something large.
bool Liveness::sending_stalled(Time heard) const {
  return activity_.large_sent && waiting_since_ &&
         heard - *waiting_since_ >= fit_to_path(2s, activity_.round_trip);
}

}  // namespace treekey
