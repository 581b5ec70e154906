#pragma once

#include "daemon/engine/link/pacer.hpp"

/// The workarounds for a peer that runs treekey 0.1.
///
/// Such a peer offers no capabilities, so settle_terms() gives its link input vectors and the
/// default keep-alive interval. That needs no special code. What does is that a 0.1 leader starts
/// all the work that it can, however slow the path is.
namespace treekey::release_0_1 {

/// A follower that paces its leader. Each answer of the follower draws the leader's next vectors,
/// so holding the answers back slows the leader down.
class FollowerPacer final : public Pacer {
 public:
  using Pacer::Pacer;

  [[nodiscard]] bool may_send(Time now) const override {
    if (now - last_sent_ >= longest_hold) return true;
    // On a local path the leader holds its confirmations until other agreements have moved on, so
    // a window here would stop both hosts.
    if (path_.is_local()) return current_key_settled_ || !path_.is_slow();
    if (current_key_needs_path()) return false;
    // The leader measures the path for itself, so it may be holding messages even here. When the
    // answers stay away for several round trips, one more message goes out as a probe.
    return window_has_room() || now - last_sent_ >= fit_to_path(shortest_probe, path_.base_rtt());
  }

  /// The leader starts everything that is demanded, so the follower's window must be the limit.
  [[nodiscard]] std::size_t demand_limit(std::size_t /*running*/) const override {
    return window().size();
  }

  /// The leader sends the vectors for its pool right behind those for the current key. The time
  /// between their arrivals shows whether the path is slow, before any RTT has been measured.
  void leader_started(v1::Purpose purpose, Time now) override {
    if (purpose == v1::PURPOSE_CURRENT) current_key_started_ = now;
    if (current_key_started_ && !current_key_settled_) {
      path_.add_vector_round(now - *current_key_started_);
    }
  }

 private:
  /// The leader closes a link on which no agreement has moved for 10 s.
  static constexpr Duration longest_hold = std::chrono::seconds(7);
  static constexpr Duration shortest_probe = std::chrono::milliseconds(200);

  std::optional<Time> current_key_started_;
};

}  // namespace treekey::release_0_1
