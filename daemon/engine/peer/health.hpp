#pragma once

#include "common/util/log.hpp"
#include "daemon/engine/io.hpp"
#include "daemon/engine/peer/link_set.hpp"
#include "daemon/engine/peer/rotation.hpp"

namespace treekey {

/// What the operator is told about one peer, in the log and in `treekey status`: whether it is up,
/// why it is not, and its counters.
class Health {
 public:
  enum class Cloned { peer, this_host };

  Health(const LinkContext& context, const PathEstimate& path, Timers& timers, Time now)
      : context_(context), path_(path), timers_(timers), down_since_(now) {}

  /// Continues the counters and the log's rate limit of a Peer that `error` has ended.
  void inherit_counters(const Health& earlier, const LinkError& error);

  /// The active link has agreed its current key. This clears the error.
  void mark_up(const Link& link, Time now);
  void mark_down(Time now);
  /// Logs a new cause, and keeps it for status until the next mark_up().
  void note_error(const LinkError& error, Time now);
  /// Notes that a rotation has brought no new link, unless a more exact cause is known.
  void note_rotation_overdue(Time now);
  void note_seen(Time now) { last_seen_ = now; }
  void note_clone(Cloned whose, Time now);
  /// Writes to the log, under the peer's name and within its rate limit.
  void write_log(log::Level level, std::string_view text, Time now);

  void count_key(const link_event::KeyAgreed& agreed);
  void count_expired_unclaimed(std::size_t keys);
  void count_bytes_sent(std::size_t size);
  void count_bytes_received(std::size_t size);

  [[nodiscard]] bool is_up() const { return up_; }
  [[nodiscard]] bool clone_seen_lately(Time now) const;
  [[nodiscard]] DialPriority retry_priority(Time now) const;
  /// The one thing that is most wrong at present, for `last_error`. It has no text if all is well.
  [[nodiscard]] LinkError problem(const LinkSet& links, const Rotation& rotation, Time now) const;
  /// Everything but the role and the credentials.
  [[nodiscard]] v1::PeerReport report(const LinkSet& links, const Rotation& rotation,
                                      Time now) const;

 private:
  const LinkContext& context_;
  const PathEstimate& path_;
  Timers& timers_;
  bool up_ = false;
  Time down_since_;
  std::optional<Time> last_seen_;
  LinkError error_;
  Cloned cloned_ = Cloned::peer;  // valid while Timer::clone_warning runs
  v1::PeerReport counters_;
  log::Limiter log_;
};

/// Replaces the state and the error in a report: the pair has no credentials that could make a
/// link.
void report_unusable_credentials(v1::PeerReport& report, const std::string& cause);

}  // namespace treekey
