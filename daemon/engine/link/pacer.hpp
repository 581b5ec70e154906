#pragma once

#include <map>

#include "daemon/engine/link/congestion_window.hpp"
#include "proto/peer.pb.h"

namespace treekey {

/// Decides when the messages of one-time agreements may leave, so that they wait in this host and
/// not in the path's queue, where they would delay a rotation and other people's traffic. Messages
/// for the current key are never paced.
///
/// This class counts and holds the messages. Each subclass below has the rule for one role.
class Pacer {
 public:
  /// The initial window for seeded messages, which take half a second at 9.6 kbit/s. With input
  /// vectors the window starts at one message.
  static constexpr std::size_t initial_seeded_window = 8;

  Pacer(PathEstimate& path, std::size_t initial_window) : path_(path), window_(initial_window) {}
  Pacer(const Pacer&) = delete;
  Pacer& operator=(const Pacer&) = delete;
  virtual ~Pacer() = default;

  /// Whether one more message of a one-time agreement may leave now.
  [[nodiscard]] virtual bool may_send(Time now) const = 0;
  /// How many keys a follower may have demanded and not received yet, while `running` agreements
  /// run. A Demand cannot be taken back, so this is only a little more than the leader has started.
  [[nodiscard]] virtual std::size_t demand_limit(std::size_t running) const {
    return initial_seeded_window + 2 * running;
  }
  /// The follower has received the first message of an agreement.
  virtual void leader_started(v1::Purpose /*purpose*/, Time /*now*/) {}

  /// The link's current key is agreed, or has failed for good.
  void current_key_settled() { current_key_settled_ = true; }
  /// Set while a newer link needs the path for a rotation.
  void yield_to_rotation(bool yielding) { yielding_ = yielding; }

  /// A message that the peer must answer has left.
  void sent(bool one_time, Time now) {
    last_sent_ = now;
    if (one_time) ++in_flight_;
  }

  /// The answer to such a message has arrived after `rtt`.
  void answered(bool one_time, Duration rtt) {
    if (!one_time) return path_.add_unqueued_sample(rtt);
    in_flight_ == 1 ? path_.add_unqueued_sample(rtt) : path_.add_sample(rtt);
    window_.adjust(rtt, in_flight_--, path_);
  }

  /// Keeps an agreement's message for later, unless it may leave now. Returns whether it was kept.
  bool hold_if_needed(std::uint64_t agreement, const v1::PeerMessage& message, Time now) {
    if (held_.empty() && may_send(now)) return false;
    held_.emplace(agreement, message);
    return true;
  }

  /// The next held message that may leave now. The oldest agreement goes first, to finish early.
  std::optional<v1::PeerMessage> release(Time now) {
    if (held_.empty() || !may_send(now)) return std::nullopt;
    return std::move(held_.extract(held_.begin()).mapped());
  }

  [[nodiscard]] bool is_holding() const { return !held_.empty(); }
  [[nodiscard]] const CongestionWindow& window() const { return window_; }

 protected:
  /// The current key goes first, on this link and on a newer link.
  [[nodiscard]] bool current_key_needs_path() const { return !current_key_settled_ || yielding_; }
  [[nodiscard]] bool window_has_room() const { return in_flight_ < window_.size(); }

  PathEstimate& path_;
  bool current_key_settled_ = false;
  Time last_sent_;

 private:
  CongestionWindow window_;
  std::size_t in_flight_ = 0;
  bool yielding_ = false;
  std::map<std::uint64_t, v1::PeerMessage> held_;  // by the agreement's number
};

/// The leader starts every agreement and every round, so it paces the link for both hosts.
class LeaderPacer final : public Pacer {
 public:
  using Pacer::Pacer;
  [[nodiscard]] bool may_send(Time /*now*/) const override {
    return !current_key_needs_path() && window_has_room();
  }
};

/// The follower answers at once, and leaves the pacing to the leader.
class FollowerPacer final : public Pacer {
 public:
  using Pacer::Pacer;
  [[nodiscard]] bool may_send(Time /*now*/) const override { return true; }
};

}  // namespace treekey
