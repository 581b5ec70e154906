#pragma once

#include <string>
#include <utility>

#include "common/util/log.hpp"

namespace treekey::wireguard {

/// Logs a trouble when it starts or changes, and when it ends.
class Trouble {
 public:
  explicit Trouble(std::string_view all_clear) : all_clear_(all_clear) {}

  /// `trouble` is empty while there is none. `remark` follows it in the log.
  void report(std::string_view trouble, std::string_view remark = " (trying again)") {
    if (trouble == last_) return;
    last_ = trouble;
    if (trouble.empty()) return log::write(log::Level::info, all_clear_);
    log::say(log::Level::warning, "{}{}", trouble, remark);
  }

 private:
  std::string_view all_clear_;
  std::string last_;
};

}  // namespace treekey::wireguard
