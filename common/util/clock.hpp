#pragma once

#include <algorithm>
#include <chrono>
#include <string>
#include <string_view>

namespace treekey {

/// Time since boot. It counts suspend and ignores steps of the wall clock, so neither can prolong
/// a key.
struct BootClock {
  using duration = std::chrono::nanoseconds;
  using rep = duration::rep;
  using period = duration::period;
  using time_point = std::chrono::time_point<BootClock>;
  static constexpr bool is_steady = true;
  static time_point now() noexcept;
};

using Time = BootClock::time_point;
using Duration = BootClock::duration;

/// The time of day, for the expiry of an invitation, which must outlast a reboot.
using WallTime = std::chrono::sys_seconds;
/// The end of the year 9999, beyond which format_time() has no form.
constexpr std::uint64_t latest_wall_seconds = 253'402'300'799;
inline WallTime wall_time_now() {
  return std::chrono::floor<std::chrono::seconds>(std::chrono::system_clock::now());
}

/// The longest duration that a setting, an option or a message may hold.
constexpr Duration longest_duration = std::chrono::days(365);

/// A deadline for ordinary paths, stretched to fit one with this round trip.
constexpr Duration fit_to_path(Duration usual, Duration round_trip) {
  return std::max(usual, 4 * round_trip);
}

/// "500ms", "90s", "1.5m", "1h30m" or "7d", in any letter case. A bare number is seconds.
Duration parse_duration(std::string_view text);

/// For a person: "250ms", "42s", "2m5s", "3h".
std::string format_duration(Duration duration);

/// As in RFC 3339: "2026-03-01T12:00:00Z".
std::string format_time(WallTime time);

/// Durations travel in messages as whole milliseconds. A negative one becomes 0.
std::uint64_t to_milliseconds(Duration duration);
/// Caps the result at `longest_duration`.
Duration from_milliseconds(std::uint64_t count);

}  // namespace treekey
