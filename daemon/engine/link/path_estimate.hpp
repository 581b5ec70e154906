#pragma once

#include <algorithm>
#include <array>

#include "common/util/clock.hpp"

namespace treekey {

/// What a link has measured of the network path to its peer. Timeouts, pacing and batch sizes all
/// read their round-trip time (RTT) from here. So does the next dial, through the Peer's copy of
/// the active link's estimate. Each link starts afresh, since it may have taken another route.
///
/// Samples are taken between the two daemons, so a proxy's buffer counts like any other queue.
class PathEstimate {
 public:
  explicit PathEstimate(Duration handshake_rtt = {})
      : handshake_rtt_(handshake_rtt),
        min_rtt_(handshake_rtt),
        base_rtt_(handshake_rtt),
        slow_(handshake_rtt >= slow_round) {
    unqueued_samples_.fill(handshake_rtt);
  }

  /// The RTT of a message that may have queued behind the link's other messages.
  void add_sample(Duration rtt) { min_rtt_ = std::min(min_rtt_, rtt); }

  /// The RTT of a message that had the path to itself.
  void add_unqueued_sample(Duration rtt) {
    add_sample(rtt);
    std::shift_left(unqueued_samples_.begin(), unqueued_samples_.end(), 1);
    unqueued_samples_.back() = rtt;
    auto sorted = unqueued_samples_;
    std::ranges::sort(sorted);
    base_rtt_ = sorted[sorted.size() / 2];
  }

  /// How long a round of input vectors took. A shaper lets a handshake through in one burst, so
  /// only these large messages may show that the path is slow.
  void add_vector_round(Duration took) { slow_ = slow_ || took >= slow_round; }

  /// The shortest RTT seen, which belongs to the path and not to a queue. Timeouts use it.
  [[nodiscard]] Duration min_rtt() const { return min_rtt_; }
  /// The RTT to expect while the link adds no queue of its own: the median of the latest unqueued
  /// samples. The minimum would mistake jitter for a queue, and never follow a longer route.
  [[nodiscard]] Duration base_rtt() const { return base_rtt_; }
  /// The RTT to expect in the next dial. A handshake's flights are large, and take up to 3 s longer
  /// than a message at 9.6 kbit/s. If the last handshake took longer still, it lost packets.
  [[nodiscard]] Duration dial_rtt() const {
    return std::min(handshake_rtt_, min_rtt_ + std::chrono::seconds(3));
  }

  /// The RTT is like loopback's, so a wait for more work costs more than a round trip does.
  [[nodiscard]] bool is_immediate() const { return min_rtt_ < std::chrono::milliseconds(2); }
  /// The RTT is like a LAN's, where input vectors cost nothing.
  [[nodiscard]] bool is_local() const { return min_rtt_ < std::chrono::milliseconds(10); }
  /// The path's bit rate may be the limit. A path can be both local and slow, behind a shaper.
  [[nodiscard]] bool is_slow() const { return slow_; }

 private:
  static constexpr Duration slow_round = std::chrono::milliseconds(200);

  Duration handshake_rtt_;
  Duration min_rtt_;
  Duration base_rtt_;
  std::array<Duration, 5> unqueued_samples_{};
  bool slow_;
};

}  // namespace treekey
