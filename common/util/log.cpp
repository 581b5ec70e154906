#include "common/util/log.hpp"

#include <poll.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <climits>
#include <ctime>
#include <utility>

#include "common/util/fail.hpp"
#include "common/util/files.hpp"
#include "common/util/text.hpp"

namespace treekey::log {
namespace {

constexpr int burst = 10;
constexpr Duration line_cost = std::chrono::minutes(1);

/// A reader that is only slow, as the journal is during a burst, gets this long to make room,
/// once a second.
constexpr int patience_ms = 50;

struct LevelName {
  std::string_view name;
  int priority;  // syslog's
};

/// In the order of Level.
constexpr std::array<LevelName, 6> levels{
    {{"trace", 7}, {"debug", 7}, {"info", 6}, {"warning", 4}, {"error", 3}, {"off", 0}}};

Level threshold = Level::info;
std::string_view program_name;
std::uint64_t dropped = 0;
Time last_wait;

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

std::string prefix(Level level) {
  const LevelName& about = levels.at(static_cast<std::size_t>(level));
  if (writes_to_journal()) return fmt::format("<{}>", about.priority);
  if (!program_name.empty()) return fmt::format("{}: ", program_name);
  timespec now{};
  clock_gettime(CLOCK_REALTIME, &now);
  std::tm local{};
  std::array<char, 32> date{};
  static_cast<void>(
      std::strftime(date.data(), date.size(), "%F %T", localtime_r(&now.tv_sec, &local)));
  return fmt::format("{}.{:03} {}: ", date.data(), now.tv_nsec / 1'000'000, about.name);
}

// Standard error is shared with other processes, so it cannot be made non-blocking. But once it
// polls as writable, it takes PIPE_BUF bytes without blocking.
bool try_write(Level level, std::string_view line) {
  pollfd room{STDERR_FILENO, POLLOUT, 0};
  if (poll(&room, 1, 0) <= 0) {
    if (dropped > 0 || BootClock::now() - last_wait < std::chrono::seconds(1)) return false;
    last_wait = BootClock::now();
    if (poll(&room, 1, patience_ms) <= 0) return false;
  }
  const std::string text = prefix(level).append(line).substr(0, PIPE_BUF - 1) + '\n';
  return write_all(STDERR_FILENO, as_bytes(text));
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

void start(Level level, std::string_view program) {
  threshold = level;
  program_name = program;
}

bool enabled(Level level) { return level >= threshold; }

void write(Level level, std::string_view line) {
  if (!enabled(level)) return;
  if (dropped > 0 &&
      try_write(Level::warning,
                fmt::format("{} log lines were dropped while standard error was full", dropped))) {
    dropped = 0;
  }
  if (dropped > 0 || !try_write(level, line)) ++dropped;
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
