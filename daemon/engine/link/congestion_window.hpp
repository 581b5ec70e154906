#pragma once

#include "daemon/engine/link/limits.hpp"
#include "daemon/engine/link/path_estimate.hpp"

namespace treekey {

/// How many messages of one-time agreements a link may have in flight. The window grows while
/// answers come on time and shrinks when they queue, so it settles at what the path delivers in one
/// RTT plus a short queueing delay.
class CongestionWindow {
 public:
  explicit CongestionWindow(std::size_t size) : size_(static_cast<double>(size)) {}

  /// One of the `in_flight` messages was answered after `rtt`.
  ///
  /// The answers of one round trip scale the window by target / rtt, between a half and double.
  /// Until the first late answer the window doubles (slow start), which that rule would do only
  /// slowly on a long path.
  void adjust(Duration rtt, std::size_t in_flight, const PathEstimate& path) {
    const Duration target = path.base_rtt() + path.base_rtt() / 8 + target_queueing_delay;
    slow_start_ = slow_start_ && rtt <= target;
    const double room = std::chrono::duration<double>(target) / std::max(rtt, Duration(1)) - 1;
    const double step = slow_start_ ? 1.0 : std::clamp(room, -0.5, 1.0);
    // A window that is mostly unused has shown nothing about a larger window.
    if (step < 0 || 2 * in_flight >= size()) size_ = std::clamp(size_ + step, 1.0, largest);
  }

  [[nodiscard]] std::size_t size() const { return static_cast<std::size_t>(size_); }
  /// Whether the path, rather than the protocol's limit, is what bounds the window.
  [[nodiscard]] bool is_congested() const { return !slow_start_ && size_ < largest; }

 private:
  static constexpr auto largest = static_cast<double>(max_agreements_in_flight);
  /// This covers ordinary jitter. A rotation behind such a queue loses about three times as much.
  static constexpr Duration target_queueing_delay = std::chrono::milliseconds(75);

  double size_;
  bool slow_start_ = true;
};

}  // namespace treekey
