#include "daemon/engine/peer/connector.hpp"

namespace treekey {
namespace {

using namespace std::chrono_literals;

/// The pause counts from an attempt's start. Its cap is low, so that keys flow soon after an
/// outage.
constexpr Duration shortest_backoff = 100ms;
constexpr Duration longest_backoff = 2500ms;
constexpr int attempts_until_longest_backoff = 5;
/// On an ordinary path, how long a rotation's first attempt has before both hosts try.
constexpr Duration time_for_first_attempt = 400ms;

}  // namespace

Connector::Connector(Io& io, const LinkContext& context, const PathEstimate& path, Timers& timers)
    : io_(io), context_(context), path_(path), timers_(timers) {
  timers_.set(Timer::dial_backoff, io.now());  // wakes the peer for its first dial
}

void Connector::seek_link(Link* active, RotationRequest request, DialOptions options, Time now) {
  const bool wanted = active == nullptr || request != RotationRequest::none;
  if (!wanted || timers_.is_running(Timer::dial_backoff, now)) return;
  if (attempts_ == 0) options.priority = DialPriority::first_try;

  if (active == nullptr || request == RotationRequest::from_peer) {
    if (!can_dial() || dialling_) return;
    dial(options);
    start_backoff({}, now);
  } else if (attempts_ == 0) {
    // The host that dialled the active link is known to get through, so at first only it dials.
    const bool this_host_dials = can_dial() && active->handshake().dialled;
    if (this_host_dials && dialling_) return;
    this_host_dials ? dial(options) : active->request_redial();
    start_backoff(fit_to_path(time_for_first_attempt, path_.dial_rtt()), now);
  } else {
    active->request_redial();
    if (can_dial() && !dialling_) dial(options);
    start_backoff({}, now);
  }
}

// The driver may still have late attempts after a dial has failed, so it is told in any case.
void Connector::cancel_dial() {
  dialling_ = false;
  io_.cancel_dial(context_.config.name);
}

// The shortest pause stays, so that links that work and then die at once do not spin.
void Connector::link_works(Time now) {
  attempts_ = 0;
  timers_.set(Timer::dial_backoff, now + shortest_backoff);
}

// The pause may have been stretched for a path that is now gone.
void Connector::active_link_lost(Time now) {
  timers_.shorten(Timer::dial_backoff, now + longest_backoff);
}

void Connector::rotation_requested() {
  if (attempts_ == 0) timers_.stop(Timer::dial_backoff);
}

void Connector::configuration_changed() {
  cancel_dial();
  timers_.stop(Timer::dial_backoff);
}

void Connector::reset_backoff() {
  attempts_ = 0;
  configuration_changed();
}

void Connector::dial(const DialOptions& options) {
  assert(can_dial() && !dialling_);
  dialling_ = true;
  io_.dial(context_.config, options);
}

void Connector::start_backoff(Duration at_least, Time now) {
  const Duration pause = std::min(shortest_backoff * (1 << attempts_), longest_backoff);
  attempts_ = std::min(attempts_ + 1, attempts_until_longest_backoff);
  const Duration jitter(context_.random.below(static_cast<std::uint64_t>(pause.count() / 2)));
  timers_.set(Timer::dial_backoff, now + std::max(pause - jitter, at_least));
}

}  // namespace treekey
