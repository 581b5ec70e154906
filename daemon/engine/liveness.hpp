#pragma once

#include <optional>
#include <string>

#include "common/util/clock.hpp"

namespace treekey {

/// More than is sure to fit one packet on any path.
constexpr std::size_t large_message = 1000;
/// For the end of a cause, where small messages passed and large ones did not.
constexpr std::string_view mtu_advice =
    "; small messages passed and large ones stalled, so the path's MTU is a likely cause: set "
    "net.ipv4.tcp_mtu_probing=2 on both hosts, or lower their MTU";

/// Tells a dead link from a slow one, and says when to show the peer that this side is alive.
class Liveness {
 public:
  /// What the link is doing.
  struct Activity {
    enum class Stage { starting, active, retiring } stage = Stage::starting;
    Duration round_trip{};
    bool expecting = false;  ///< the peer owes a message
    bool holding = false;    ///< this side owes one, which waits its turn
    bool large_sent = false;
    bool large_expected = false;
  };

  explicit Liveness(Time now) : last_heard_(now) {}

  void set_keepalive(Duration interval) { keepalive_ = interval; }

  /// A sign of life.
  void heard(Time now) { last_heard_ = now; }
  /// `size` bytes have come. If they complete no message, they are the slow progress of one.
  void received(std::size_t size, bool completed, Time now);
  /// The peer has sent what it owed.
  void progressed() { waiting_since_ = owed_since_ = std::nullopt; }
  /// It is busy with that, which earns it more time, though not without end.
  void excused() { waiting_since_.reset(); }
  void sent(Time now) { last_sent_ = now; }

  /// Call it after any event, and as time passes. Returns the cause if the link is dead.
  std::optional<std::string> check(const Activity& activity, Time now);
  /// The rest go by the last check(). `mtu_advice` if it fits a link that the peer has just ended.
  [[nodiscard]] std::string_view explain_end(Time now) const;
  /// Whether `mtu_advice` fits a link that has used up half of its time.
  [[nodiscard]] bool stalling(Time now) const;
  [[nodiscard]] Time next_keepalive() const;
  /// For KeepAlive.busy. What has arrived so far counts only once.
  bool take_busy(Time now);
  /// Unless an event comes, neither check() nor a keep-alive is due before this.
  [[nodiscard]] Time due() const;

 private:
  [[nodiscard]] Duration silence_limit() const;
  [[nodiscard]] bool sending_stalled(Time heard) const;
  [[nodiscard]] bool receiving_stalled() const {
    return activity_.large_expected && !large_arrived_;
  }

  Duration keepalive_{};
  Activity activity_;
  Time last_heard_;
  Time last_sent_;
  std::optional<Time> owed_since_;
  std::optional<Time> waiting_since_;  // the same, or since the latest excuse
  std::optional<Time> working_since_;
  bool arriving_ = false;
  bool large_arrived_ = false;
};

}  // namespace treekey
