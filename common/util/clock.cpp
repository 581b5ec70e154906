#include "common/util/clock.hpp"

#include <algorithm>
#include <array>
#include <charconv>
#include <cmath>
#include <ctime>

#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey {
namespace {

using namespace std::chrono_literals;

struct Unit {
  Duration length;
  std::array<std::string_view, 5> names;
};

constexpr std::array<Unit, 5> units{{{24h, {"d", "day", "days"}},
                                     {1h, {"h", "hr", "hour", "hours"}},
                                     {1min, {"m", "min", "mins", "minute", "minutes"}},
                                     {1s, {"s", "sec", "secs", "second", "seconds"}},
                                     {1ms, {"ms", "msec"}}}};

const Unit* find_unit(std::string_view name) {
  for (const Unit& unit : units) {
    if (!name.empty() && std::ranges::count(unit.names, name) > 0) return &unit;
  }
  return nullptr;
}

}  // namespace

Time BootClock::now() noexcept {
  timespec time{};
  clock_gettime(CLOCK_BOOTTIME, &time);
  return Time(std::chrono::seconds(time.tv_sec) + std::chrono::nanoseconds(time.tv_nsec));
}

Duration parse_duration(std::string_view text) {
  const std::string lower = to_lower(plain_spaces(text));
  std::string_view rest = trim(lower);
  double total = 0;
  bool first = true;
  do {
    double number = 0;
    const auto [end, error] =
        std::from_chars(rest.data(), rest.data() + rest.size(), number, std::chars_format::fixed);
    rest = trim(rest.substr(end - rest.data()));
    const std::string_view name = rest.substr(0, rest.find_first_of("0123456789. "));
    const Unit* unit = find_unit(first && rest.empty() ? "s" : name);
    if (error != std::errc() || !(number >= 0) || unit == nullptr) {
      reject(R"({} is not a duration; write one like "500ms", "30s", "2m" or "1h")", quote(text));
    }
    total += number * static_cast<double>(unit->length.count());
    rest = trim(rest.substr(name.size()));
    first = false;
  } while (!rest.empty());
  if (total > static_cast<double>(longest_duration.count())) {
    reject("{} is too long; use at most {}", quote(text), format_duration(longest_duration));
  }
  return Duration(std::llround(total));
}

std::string format_duration(Duration duration) {
  if (duration < 10s && duration % 1s != 0s) {
    return duration < 1s ? fmt::format("{}ms", duration / 1ms)
                         : fmt::format("{:.1f}s", std::chrono::duration<double>(duration).count());
  }
  std::string text;
  for (const Unit& unit : std::span(units).first(4)) {
    if (duration >= unit.length) text += fmt::format("{}{}", duration / unit.length, unit.names[0]);
    duration %= unit.length;
  }
  return text.empty() ? "0s" : text;
}

std::string format_time(WallTime time) {
  const auto midnight = std::chrono::floor<std::chrono::days>(time);
  const std::chrono::year_month_day date(midnight);
  const std::chrono::hh_mm_ss clock(time - midnight);
  return fmt::format("{:04}-{:02}-{:02}T{:02}:{:02}:{:02}Z", static_cast<int>(date.year()),
                     static_cast<unsigned>(date.month()), static_cast<unsigned>(date.day()),
                     clock.hours().count(), clock.minutes().count(), clock.seconds().count());
}

std::uint64_t to_milliseconds(Duration duration) {
  return static_cast<std::uint64_t>(std::max<Duration>(duration, 0s) / 1ms);
}

Duration from_milliseconds(std::uint64_t count) {
  return std::chrono::milliseconds(std::min(count, to_milliseconds(longest_duration)));
}

}  // namespace treekey
