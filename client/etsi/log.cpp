#include "client/etsi/log.hpp"

#include <fmt/core.h>
#include <unistd.h>

#include "common/util/files.hpp"

namespace treekey::etsi {

void log_line(std::string_view line) {
  // A log that cannot be written is no reason to stop serving.
  static_cast<void>(write_all(STDERR_FILENO, as_bytes(fmt::format("treekey-etsi: {}\n", line))));
}

void LimitedLog::write(std::string_view line) {
  constexpr int burst = 10;
  constexpr Duration line_cost = std::chrono::minutes(1);
  const std::scoped_lock lock(mutex_);
  const Time now = BootClock::now();
  if (paid_until_ > now + (burst - 1) * line_cost) {
    ++left_out_;
    return;
  }
  paid_until_ = std::max(paid_until_, now) + line_cost;
  if (left_out_ == 0) return log_line(line);
  log_line(fmt::format("{} ({} lines like it were left out)", line, std::exchange(left_out_, 0)));
}

}  // namespace treekey::etsi
