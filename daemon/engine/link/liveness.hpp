#pragma once

#include <optional>
#include <string>

#include "common/util/clock.hpp"

namespace treekey {

/// A deadline that has always passed, for something that must be looked at again soon.
constexpr Time at_next_tick{};
/// A message above this size may not fit one packet on every path.
constexpr std::size_t large_message = 1000;
/// Ends an error's text where small messages passed and large ones did not.
constexpr std::string_view mtu_advice =
    "; small messages passed and large ones stalled, so the path's MTU is a likely cause: set "
    "net.ipv4.tcp_mtu_probing=2 on both hosts, or lower their MTU";

/// Tells a dead link from a slow link, and says when to send a keep-alive. A link times out in
/// three ways, each with a limit in docs/reference/protocol.md:
///
/// - Silence: nothing at all has arrived.
/// - No progress: the peer owes a message, and has shown no sign of working on it.
/// - Too slow: the peer shows such signs, but the message still has not come.
class Liveness {
 public:
  /// What the link is doing.
  struct Activity {
    enum class Stage { starting, active, retiring } stage = Stage::starting;
    Duration round_trip{};
    Duration keepalive{};         ///< the agreed interval; unused while starting
    bool awaits_message = false;  ///< the peer owes a message
    bool holding_back = false;    ///< this host owes a message, which the pacer holds back
    bool large_in_flight = false;
    bool awaits_large_message = false;
    bool awaits_disk = false;  ///< while starting: the peer answers only after it has synced a file
  };

  explicit Liveness(Time now) : last_heard_(now) {}

  void restart_silence_timer(Time now) { last_heard_ = now; }
  /// `size` bytes have arrived. If they complete no message, a large message is arriving slowly.
  void bytes_received(std::size_t size, bool completed_message, Time now);
  /// The peer has sent a message that it owed.
  void progress_made() { no_progress_since_ = owed_since_ = std::nullopt; }
  /// The peer has shown that it is working on the message that it owes.
  void extend_deadline() { no_progress_since_.reset(); }
  void bytes_sent(Time now) { last_sent_ = now; }

  /// Returns the cause if the link has timed out. Call it after any event, and at next_deadline().
  /// The functions below go by the `activity` of the latest call.
  std::optional<std::string> check(const Activity& activity, Time now);
  [[nodiscard]] Time next_deadline() const;
  [[nodiscard]] Time next_keepalive() const;
  /// The value for KeepAlive.busy. Bytes that have arrived count for one keep-alive only.
  bool take_busy_flag(Time now);
  /// `mtu_advice` if it fits a connection that the peer has just closed, and otherwise nothing.
  [[nodiscard]] std::string_view advice_on_close(Time now) const;
  /// Whether `mtu_advice` fits, and the link has used up half of its time without progress.
  [[nodiscard]] bool is_stalling(Time now) const;

 private:
  [[nodiscard]] Duration silence_limit() const;
  [[nodiscard]] bool sending_stalled(Time heard) const;
  [[nodiscard]] bool receiving_stalled() const {
    return activity_.awaits_large_message && !large_arrived_;
  }

  Activity activity_;
  Time last_heard_;
  Time last_sent_;
  std::optional<Time> owed_since_;         // since when the peer has owed a message
  std::optional<Time> no_progress_since_;  // the same, but extend_deadline() restarts it
  std::optional<Time> working_since_;      // since when either host has owed a message
  bool message_arriving_ = false;
  bool large_arrived_ = false;
};

}  // namespace treekey
