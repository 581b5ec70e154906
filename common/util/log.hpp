#pragma once

#include <fmt/format.h>

#include <map>
#include <string>
#include <string_view>

#include "common/util/clock.hpp"

/// The log of the daemon and the gateway, on standard error. No caller passes it a key, a weight, a
/// PSK, a URL or a body. Lines that standard error has no room for are dropped and counted.
namespace treekey::log {

enum class Level { trace, debug, info, warning, error, off };

/// Accepts any letter case.
Level parse_level(std::string_view name);
/// Lines from `level` up start with the time, or with `program` if that is given. In the journal
/// they start with their priority.
void start(Level level, std::string_view program = {});

bool enabled(Level level);
void write(Level level, std::string_view line);

template <typename... Args>
void say(Level level, fmt::format_string<Args...> format, Args&&... args) {
  if (enabled(level)) write(level, fmt::format(format, std::forward<Args>(args)...));
}

/// Bounds the lines about one subject: a burst of 10, then one a minute.
class Limiter {
 public:
  void write(Time now, Level level, std::string_view line);
  /// Whether the whole burst is available again.
  [[nodiscard]] bool is_rested(Time now) const { return paid_until_ <= now; }

 private:
  Time paid_until_;
  std::uint64_t suppressed_ = 0;
};

/// A Limiter for each cause, so that a frequent cause, such as a load balancer's health check, does
/// not hide a rare one. Beyond `max_causes` at a time, further causes share one Limiter.
class Limiters {
 public:
  static constexpr std::size_t max_causes = 64;

  /// `cause` should hold nothing that a stranger can vary at will, such as an address.
  void write(Time now, std::string_view cause, Level level, std::string_view line);

 private:
  Limiter& limiter_for(Time now, std::string_view cause);

  std::map<std::string, Limiter, std::less<>> by_cause_;
  Limiter overflow_;
};

}  // namespace treekey::log
