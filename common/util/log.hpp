#pragma once

#include <fmt/format.h>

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

 private:
  Time paid_until_;
  std::uint64_t suppressed_ = 0;
};

}  // namespace treekey::log
