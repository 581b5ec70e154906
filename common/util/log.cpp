#include "common/util/log.hpp"

#include <poll.h>
#include <spdlog/details/null_mutex.h>
#include <spdlog/logger.h>
#include <spdlog/pattern_formatter.h>
#include <spdlog/sinks/base_sink.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <climits>
#include <memory>
#include <utility>

#include "common/util/fail.hpp"
#include "common/util/files.hpp"
#include "common/util/text.hpp"

namespace treekey::log {
namespace {

constexpr int burst = 10;
constexpr Duration line_cost = std::chrono::minutes(1);

/// In the order of Level.
constexpr std::array spdlog_levels{spdlog::level::trace, spdlog::level::debug, spdlog::level::info,
                                   spdlog::level::warn,  spdlog::level::err,   spdlog::level::off};

spdlog::level::level_enum to_spdlog(Level level) {
  return spdlog_levels.at(static_cast<std::size_t>(level));
}

/// Writes to standard error, and drops the lines for which it has no room. spdlog's own sinks would
/// block on a full pipe, and the daemon's only thread would then serve nobody.
class DroppingSink final : public spdlog::sinks::base_sink<spdlog::details::null_mutex> {
 private:
  /// A reader that is only slow, as the journal is during a burst, gets this long to make room,
  /// at most once a second.
  static constexpr int patience_ms = 50;

  void sink_it_(const spdlog::details::log_msg& message) override {
    if (dropped_ > 0) {
      const std::string notice =
          fmt::format("{} log lines were dropped while standard error was full", dropped_);
      if (try_write({message.logger_name, spdlog::level::warn, notice})) dropped_ = 0;
    }
    if (dropped_ > 0 || !try_write(message)) ++dropped_;
  }

  void flush_() override {}  // no line is buffered

  // Standard error is shared with other processes, so it cannot be made non-blocking. But once it
  // polls as writable, it takes PIPE_BUF bytes without blocking.
  bool try_write(const spdlog::details::log_msg& message) {
    if (!wait_for_room()) return false;
    spdlog::memory_buf_t line;
    formatter_->format(message, line);
    if (line.size() > PIPE_BUF) {
      line.resize(PIPE_BUF - 1);
      line.push_back('\n');
    }
    return write_all(STDERR_FILENO, as_bytes(std::string_view(line.data(), line.size())));
  }

  bool wait_for_room() {
    pollfd room{STDERR_FILENO, POLLOUT, 0};
    if (poll(&room, 1, 0) > 0) return true;
    if (dropped_ > 0 || BootClock::now() - last_wait_ < std::chrono::seconds(1)) return false;
    last_wait_ = BootClock::now();
    return poll(&room, 1, patience_ms) > 0;
  }

  std::uint64_t dropped_ = 0;
  Time last_wait_;
};

/// A flag for spdlog's patterns: the line's syslog priority, which the journal reads from a prefix.
class PriorityFlag final : public spdlog::custom_flag_formatter {
 public:
  void format(const spdlog::details::log_msg& message, const std::tm& /*time*/,
              spdlog::memory_buf_t& line) override {
    // For trace, debug, info, warning, error, critical and off
    constexpr std::string_view priorities = "7764320";
    line.push_back(priorities.at(static_cast<std::size_t>(message.level)));
  }

  [[nodiscard]] std::unique_ptr<custom_flag_formatter> clone() const override {
    return std::make_unique<PriorityFlag>();
  }
};

// The variable alone is not enough: a child that redirects its output still inherits it.
bool writes_to_journal() {
  const char* stream = secure_getenv("JOURNAL_STREAM");
  struct stat status{};
  return stream != nullptr && fstat(STDERR_FILENO, &status) == 0 &&
         stream == fmt::format("{}:{}", status.st_dev, status.st_ino);
}

std::unique_ptr<spdlog::formatter> make_formatter(std::string_view program) {
  auto formatter = std::make_unique<spdlog::pattern_formatter>();
  if (writes_to_journal()) {
    formatter->add_flag<PriorityFlag>('*').set_pattern("<%*>%v");
  } else if (program.empty()) {
    formatter->set_pattern("%Y-%m-%d %H:%M:%S.%e %l: %v");
  } else {
    formatter->set_pattern(fmt::format("{}: %v", program));
  }
  return formatter;
}

spdlog::logger& logger() {
  static spdlog::logger instance = [] {
    spdlog::logger made("treekey", std::make_shared<DroppingSink>());
    made.set_formatter(make_formatter({}));
    return made;
  }();
  return instance;
}

}  // namespace

// spdlog::level::from_str() would take a mistyped name for "off".
Level parse_level(std::string_view name) {
  const std::string lower = to_lower(trim(name));
  if (lower == "warn") return Level::warning;
  for (std::size_t i = 0; i < spdlog_levels.size(); ++i) {
    if (spdlog::level::to_string_view(spdlog_levels.at(i)) == lower) return static_cast<Level>(i);
  }
  reject("log level {} is unknown; choose trace, debug, info, warning, error or off", quote(name));
}

void start(Level level, std::string_view program) {
  logger().set_level(to_spdlog(level));
  logger().set_formatter(make_formatter(program));
}

bool enabled(Level level) { return logger().should_log(to_spdlog(level)); }

void write(Level level, std::string_view line) {
  logger().log(to_spdlog(level), spdlog::string_view_t(line));
}

void Limiter::write(Time now, Level level, std::string_view line) {
  if (!enabled(level)) return;
  if (paid_until_ > now + (burst - 1) * line_cost) {
    ++suppressed_;
    return;
  }
  paid_until_ = std::max(paid_until_, now) + line_cost;
  if (suppressed_ == 0) return log::write(level, line);
  say(level, "{} ({} lines like it were left out)", line, std::exchange(suppressed_, 0));
}

void Limiters::write(Time now, std::string_view cause, Level level, std::string_view line) {
  if (enabled(level)) limiter_for(now, cause).write(now, level, line);
}

Limiter& Limiters::limiter_for(Time now, std::string_view cause) {
  if (const auto known = by_cause_.find(cause); known != by_cause_.end()) return known->second;
  if (by_cause_.size() == max_causes) {
    std::erase_if(by_cause_, [&](const auto& entry) { return entry.second.is_rested(now); });
  }
  return by_cause_.size() < max_causes ? by_cause_[std::string(cause)] : overflow_;
}

}  // namespace treekey::log
