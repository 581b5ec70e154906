#pragma once

#include <mutex>
#include <string_view>

#include "common/util/clock.hpp"

/// The gateway's log, on standard error. No caller passes it a key, a URL or a body.
namespace treekey::etsi {

void log_line(std::string_view line);

/// Bounds the lines about one subject, from any thread: a burst of 10, then one a minute.
class LimitedLog {
 public:
  void write(std::string_view line);

 private:
  std::mutex mutex_;
  Time paid_until_;
  std::uint64_t left_out_ = 0;
};

}  // namespace treekey::etsi
