#include "daemon/service_manager.hpp"

#include <systemd/sd-daemon.h>

#include <cstdlib>

namespace treekey {

ServiceManager::ServiceManager() {
  std::uint64_t microseconds = 0;
  if (sd_watchdog_enabled(0, &microseconds) > 0) {
    watchdog_interval_ = std::chrono::microseconds(microseconds / 4);
  }
}

bool ServiceManager::is_present() { return secure_getenv("NOTIFY_SOCKET") != nullptr; }

void ServiceManager::ready() { sd_notify(0, "READY=1"); }

void ServiceManager::stopping() { sd_notify(0, "STOPPING=1"); }

Time ServiceManager::due() const {
  return watchdog_interval_ > Duration() ? next_feed_ : Time::max();
}

void ServiceManager::tick(const std::string& status) {
  if (watchdog_interval_ > Duration() && BootClock::now() >= next_feed_) {
    next_feed_ = BootClock::now() + watchdog_interval_;
    sd_notify(0, "WATCHDOG=1");
  }
  if (status == status_) return;
  status_ = status;
  sd_notify(0, ("STATUS=" + status).c_str());
}

}  // namespace treekey
