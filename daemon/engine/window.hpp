#pragma once

#include <array>

#include "common/util/clock.hpp"

namespace treekey {

/// How many messages of one-time agreements a link may have unanswered. It grows while answers come
/// on time and shrinks when they queue, so it settles at what the path delivers in a round trip and
/// a short wait. The delay is measured end to end, so a proxy's buffer counts like any other.
class Window {
 public:
  /// `round_trip` is the handshake's.
  Window(Duration round_trip, std::size_t size);

  /// Notes how long the answer took to a message that had the path to itself.
  void measure(Duration took);
  /// Notes the answer to one of the `unanswered` messages in the window, and adjusts it.
  void adjust(Duration took, std::size_t unanswered);

  [[nodiscard]] std::size_t size() const { return static_cast<std::size_t>(size_); }
  /// The least seen, which is the path's and not a queue's.
  [[nodiscard]] Duration round_trip() const { return least_; }
  /// Whether the path has been filled, and still takes less than the protocol allows.
  [[nodiscard]] bool narrow() const;

 private:
  double size_;
  Duration least_;
  // The round trip with no queue of this link's making is the median of the latest lone messages.
  // The least would mistake jitter for a queue, and never follow a route that gets longer.
  std::array<Duration, 5> lone_{};
  Duration base_;
  bool filled_ = false;
};

}  // namespace treekey
