#pragma once

#include <fmt/core.h>

#include <string_view>

#include "common/util/clock.hpp"

/// The daemon's log, on standard error. No caller passes it a key, a weight or a PSK.
namespace treekey::log {

enum class Level { trace, debug, info, warning, error, off };

/// Accepts any letter case.
Level parse_level(std::string_view name);
/// Lines get the time, or a priority prefix when standard error is the journal.
void start(Level level);

/// The cause of the daemon's end, which is written at every level.
void fatal(std::string_view line);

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

 private:
  Time paid_until_;
  std::uint64_t suppressed_ = 0;
};

}  // namespace treekey::log
