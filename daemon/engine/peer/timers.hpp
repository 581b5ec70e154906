#pragma once

#include <algorithm>
#include <array>
#include <optional>

#include "common/util/clock.hpp"

namespace treekey {

/// Every deadline of one peer. Peer::on_timer() says what happens when each expires.
enum class Timer {
  rotate,              ///< the current key is due for replacement
  rotation_overdue,    ///< a requested rotation has not brought a new link in time
  expect_new_link,     ///< until then, retiring links leave the path to a requested rotation
  dial_backoff,        ///< until then, no dial starts and no Redial is sent
  pool_pause,          ///< until then, the pool is not refilled after a failed agreement
  clone_warning,       ///< until then, status says that two hosts share an identity
  identity_change,     ///< until then, the peer is not told of a change of this host's identity
  state_write_pause,   ///< until then, a renewed PSK that could not be recorded is not tried again
  current_key_lapses,  ///< the current key is too old to serve
  key_expires,         ///< the next stored key must be erased
  links,               ///< the earliest timeout or keep-alive of any link
  count,               ///< is no timer, and must stay last
};

/// The engine wakes a peer at the earliest time in its table, and otherwise only for an event.
class Timers {
 public:
  Timers() { deadlines_.fill(never); }

  void set(Timer timer, Time deadline) { deadlines_.at(index(timer)) = deadline; }
  void stop(Timer timer) { set(timer, never); }

  /// Brings a running timer forward to `deadline`, unless it expires sooner.
  void shorten(Timer timer, Time deadline) {
    if (is_running(timer, deadline)) set(timer, deadline);
  }

  [[nodiscard]] bool is_running(Timer timer, Time now) const {
    const Time deadline = deadlines_.at(index(timer));
    return deadline != never && now < deadline;
  }

  /// Stops and returns a timer that has expired, if there is one.
  std::optional<Timer> take_expired(Time now) {
    const auto earliest = std::ranges::min_element(deadlines_);
    if (now < *earliest) return std::nullopt;
    *earliest = never;
    return static_cast<Timer>(earliest - deadlines_.begin());
  }

  /// Time::max() if no timer is set.
  [[nodiscard]] Time earliest() const { return std::ranges::min(deadlines_); }

 private:
  static constexpr Time never = Time::max();
  static constexpr std::size_t index(Timer timer) { return static_cast<std::size_t>(timer); }

  std::array<Time, static_cast<std::size_t>(Timer::count)> deadlines_;
};

}  // namespace treekey
