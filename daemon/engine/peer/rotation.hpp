#pragma once

#include "daemon/engine/link/link.hpp"
#include "daemon/engine/peer/timers.hpp"

namespace treekey {

/// Which host wants a new link in place of the active link.
enum class RotationRequest { none, from_peer, from_this_host };

/// Decides when the current key is replaced. Each link agrees exactly one current key, so a
/// rotation is a request for a new link. The Connector then gets that link.
class Rotation {
 public:
  Rotation(const PathEstimate& path, Timers& timers) : path_(path), timers_(timers) {}

  /// A timer, a client or a reload on this host wants a new key.
  void request_from_this_host(Time now);
  void request_from_peer(Time now);
  /// A new link is active, which meets the request.
  void link_selected();
  /// The active link has agreed its current key. This schedules the next rotation.
  void key_agreed(const Link& link, Time now);
  /// The active link has failed to agree its current key. The leader tries again at `retry_at`.
  void key_failed(const Link& link, Time retry_at);

  [[nodiscard]] RotationRequest request() const { return request_; }
  /// Whether the one-time agreements of retiring links should wait, and leave the path free.
  [[nodiscard]] bool needs_path(const Link& active, Time now) const;
  /// Empty unless rotations take longer than the `rotate` setting.
  [[nodiscard]] const std::string& too_short_warning() const { return too_short_warning_; }

 private:
  void check_that_rotate_fits(Duration rotate, Duration needed);

  const PathEstimate& path_;
  Timers& timers_;
  RotationRequest request_ = RotationRequest::none;
  bool back_to_back_ = false;   // rotations leave the path free for less than half of `rotate`
  bool last_was_slow_ = false;  // the last rotation took longer than `rotate`
  std::string too_short_warning_;
};

}  // namespace treekey
