#pragma once

#include <algorithm>

#include "common/crypto/random.hpp"
#include "common/util/clock.hpp"

namespace treekey {

/// Spaces out attempts to get a link. The pause counts from an attempt's start, and is capped low
/// so that keys flow soon after a peer returns.
class Backoff {
 public:
  static constexpr Duration shortest = std::chrono::milliseconds(100);
  static constexpr Duration longest = std::chrono::milliseconds(2500);

  [[nodiscard]] bool due(Time now) const { return now >= next_; }
  [[nodiscard]] Time next() const { return next_; }
  [[nodiscard]] bool first_attempt() const { return attempts_ == 0; }

  void attempt(Time now, Random& random, Duration at_least = {}) {
    const Duration pause = std::min(shortest * (1 << attempts_), longest);
    attempts_ = std::min(attempts_ + 1, 5);
    const Duration jitter(random.below(static_cast<std::uint64_t>(pause.count() / 2)));
    next_ = now + std::max(pause - jitter, at_least);
  }

  /// Leaves the shortest pause, so that links that succeed and die at once do not spin.
  void succeed(Time now) {
    attempts_ = 0;
    next_ = now + shortest;
  }

  void hurry() { next_ = {}; }
  /// Ends a pause that was stretched for a path that is now gone.
  void shorten(Time now) { next_ = std::min(next_, now + longest); }

 private:
  int attempts_ = 0;
  Time next_;
};

}  // namespace treekey
