#pragma once

#include "daemon/engine/io.hpp"
#include "daemon/engine/peer/rotation.hpp"

namespace treekey {

/// Gets a new link to one peer, when there is none or a rotation wants one. It dials, or sends
/// Redial to make the peer dial, and repeats that with exponential backoff.
///
/// Both hosts may well dial at once. Nothing here prevents that, since the leader keeps only one of
/// the two links; see Peer::on(HelloReceived).
class Connector {
 public:
  Connector(Io& io, const LinkContext& context, const PathEstimate& path, Timers& timers);

  /// Makes an attempt if a link is wanted and the backoff allows it. `active` may be null.
  /// The priority in `options` applies to any dial but the first since a link last worked.
  void seek_link(Link* active, RotationRequest request, DialOptions options, Time now);

  /// The dial has opened a link, or has failed.
  void dial_ended() { dialling_ = false; }
  void cancel_dial();
  /// A link has agreed its current key, so the backoff starts again from its shortest pause.
  void link_works(Time now);
  void active_link_lost(Time now);
  /// Lets the next attempt start at once, unless attempts have been failing.
  void rotation_requested();
  /// Lets the next attempt start at once, since the cause of the failures may be gone.
  void configuration_changed();
  /// The same, and the backoff starts again from its shortest pause.
  void reset_backoff();

  [[nodiscard]] bool can_dial() const { return !context_.config.addresses.empty(); }

 private:
  void dial(const DialOptions& options);
  void start_backoff(Duration at_least, Time now);

  Io& io_;
  const LinkContext& context_;
  const PathEstimate& path_;
  Timers& timers_;
  bool dialling_ = false;
  int attempts_ = 0;  // since a link last worked; it stops counting at the longest pause
};

}  // namespace treekey
