#include "daemon/log.hpp"

#include <spdlog/logger.h>
#include <spdlog/sinks/stdout_sinks.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>

#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey::log {
namespace {

constexpr int burst = 10;
constexpr Duration line_cost = std::chrono::minutes(1);

struct LevelName {
  std::string_view name;
  spdlog::level::level_enum level;
  int priority;  // syslog's
};

/// In the order of Level.
constexpr std::array<LevelName, 6> levels{{{"trace", spdlog::level::trace, 7},
                                           {"debug", spdlog::level::debug, 7},
                                           {"info", spdlog::level::info, 6},
                                           {"warning", spdlog::level::warn, 4},
                                           {"error", spdlog::level::err, 3},
                                           {"off", spdlog::level::off, 0}}};

const LevelName& describe(Level level) { return levels.at(static_cast<std::size_t>(level)); }

spdlog::logger& logger() {
  static spdlog::logger instance("treekeyd", std::make_shared<spdlog::sinks::stderr_sink_mt>());
  return instance;
}

// The variable alone is not enough: a child that redirects its output still inherits it.
bool writes_to_journal() {
  static const bool journal = [] {
    const char* stream = std::getenv("JOURNAL_STREAM");
    struct stat status{};
    return stream != nullptr && fstat(STDERR_FILENO, &status) == 0 &&
           stream == fmt::format("{}:{}", status.st_dev, status.st_ino);
  }();
  return journal;
}

}  // namespace

Level parse_level(std::string_view name) {
  const std::string lower = to_lower(trim(name));
  if (lower == "warn") return Level::warning;
  for (std::size_t i = 0; i < levels.size(); ++i) {
    if (lower == levels.at(i).name) return static_cast<Level>(i);
  }
  reject("log level {} is unknown; choose trace, debug, info, warning, error or off", quote(name));
}

void start(Level level) {
  logger().set_level(describe(level).level);
  logger().set_pattern(writes_to_journal() ? "%v" : "%Y-%m-%d %H:%M:%S.%e %l: %v");
}

void fatal(std::string_view line) {
  logger().set_level(spdlog::level::err);
  logger().set_pattern(writes_to_journal() ? "%v" : "treekeyd: %v");
  write(Level::error, line);
}

bool enabled(Level level) { return logger().should_log(describe(level).level); }

void write(Level level, std::string_view line) {
  const std::string prefix =
      writes_to_journal() ? fmt::format("<{}>", describe(level).priority) : "";
  logger().log(describe(level).level, spdlog::string_view_t(prefix + std::string(line)));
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

}  // namespace treekey::log
