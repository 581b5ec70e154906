#include "daemon/engine/peer/rotation.hpp"

namespace treekey {
namespace {

/// On an ordinary path, a requested link comes well within this time.
constexpr Duration time_for_new_link = std::chrono::seconds(5);

}  // namespace

void Rotation::request_from_this_host(Time now) {
  timers_.stop(Timer::rotate);
  if (std::exchange(request_, RotationRequest::from_this_host) == RotationRequest::from_this_host) {
    return;
  }
  timers_.set(Timer::expect_new_link, now + time_for_new_link);
  timers_.set(Timer::rotation_overdue, now + fit_to_path(time_for_new_link, 2 * path_.dial_rtt()));
}

void Rotation::request_from_peer(Time now) {
  if (request_ != RotationRequest::none) return;
  request_ = RotationRequest::from_peer;
  timers_.set(Timer::expect_new_link, now + time_for_new_link);
}

void Rotation::link_selected() {
  request_ = RotationRequest::none;
  for (const Timer timer : {Timer::rotate, Timer::expect_new_link, Timer::rotation_overdue}) {
    timers_.stop(timer);
  }
}

void Rotation::key_agreed(const Link& link, Time now) {
  // TCP and TLS took about two round trips before the link opened. The dial itself can have taken
  // longer, at an address that did not answer, which delays a rotation but is no fault of the path.
  const Duration path_needs = now - link.opened_at() + 2 * link.path().dial_rtt();
  const Duration took = std::max(path_needs, now - link.handshake().started);

  // The next rotation starts early enough that the key would not lapse if it took twice as long.
  const Lifetimes& lifetimes = link.terms().lifetimes;
  const Duration pause = std::clamp(lifetimes.current() - 2 * took, Duration(), lifetimes.rotate);
  back_to_back_ = pause < lifetimes.rotate / 2;
  check_that_rotate_fits(lifetimes.rotate, path_needs);

  // The leader keeps the schedule. The follower's timer is a fallback, for a link that has died
  // unnoticed between two rare keep-alives.
  const Duration fallback =
      lifetimes.rotate + std::max(lifetimes.rotate / 4, 2 * time_for_new_link);
  timers_.set(Timer::rotate, now + (link.role() == Role::leader ? pause : fallback));
}

void Rotation::key_failed(const Link& link, Time retry_at) {
  if (link.role() == Role::leader) timers_.set(Timer::rotate, retry_at);
}

// When rotations run back to back, one-time agreements that waited for them would never finish.
bool Rotation::needs_path(const Link& active, Time now) const {
  return !back_to_back_ &&
         (timers_.is_running(Timer::expect_new_link, now) || active.is_agreeing_current_key());
}

// One slow rotation may have met an outage, so the warning takes two in a row. The time of an
// agreement varies, so the warning then stays until a rotation fits with room to spare.
void Rotation::check_that_rotate_fits(Duration rotate, Duration needed) {
  const bool previous_was_slow = std::exchange(last_was_slow_, needed > rotate);
  if (needed < rotate * 3 / 4) too_short_warning_.clear();
  if (!last_was_slow_ || !previous_was_slow || !too_short_warning_.empty()) return;
  const Duration rounded = std::chrono::ceil<std::chrono::seconds>(needed);
  too_short_warning_ = fmt::format(
      "rotate ({}) is too short for this path: a rotation took about {}, so the current key can "
      "lapse before the next is agreed; set rotate to {} or more on both hosts",
      format_duration(rotate), format_duration(rounded), format_duration(2 * rounded));
}

}  // namespace treekey
