#pragma once

#include <string>

#include "common/util/clock.hpp"

namespace treekey {

/// What the daemon tells systemd. Without systemd, it does nothing.
class ServiceManager {
 public:
  ServiceManager();

  /// Whether systemd has started this process, and waits for ready().
  static bool is_present();

  void ready();
  void stopping();
  /// Feeds the watchdog when that is due, and sends the status line when it has changed.
  void tick(const std::string& status);
  /// When the watchdog must next be fed, or Time::max().
  [[nodiscard]] Time due() const;

 private:
  Duration watchdog_interval_{};
  Time next_feed_;
  std::string status_;
};

}  // namespace treekey
