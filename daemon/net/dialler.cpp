#include "daemon/net/dialler.hpp"

#include "common/net/sockets.hpp"
#include "daemon/net/tls_errors.hpp"

namespace treekey {
namespace {

/// The further time that a late attempt gets to connect, and the time for its whole handshake.
constexpr Duration late_wait = Handshaker::time_to_authenticate;

Dial::Cause cause_of(const LinkError& failed_handshake) {
  if (failed_handshake.fault == v1::FAULT_IDENTITY) return Dial::Cause::wrong_identity;
  return failed_handshake.needs_operator ? Dial::Cause::wrong_program : Dial::Cause::ended;
}

v1::Fault fault_of(Dial::Cause cause) {
  switch (cause) {
    case Dial::Cause::no_name:
      return v1::FAULT_NAME_LOOKUP;
    case Dial::Cause::no_network:
    case Dial::Cause::no_host:
      return v1::FAULT_UNREACHABLE;
    case Dial::Cause::no_answer:
      return v1::FAULT_NO_ANSWER;
    case Dial::Cause::refused:
      return v1::FAULT_REFUSED;
    case Dial::Cause::wrong_identity:
      return v1::FAULT_IDENTITY;
    case Dial::Cause::none:
    case Dial::Cause::ended:
    case Dial::Cause::wrong_program:
      break;
  }
  return v1::FAULT_CONNECTION;
}

}  // namespace

Dialler::Dialler(asio::io_context& context, const TlsContext& tls, Handlers handlers)
    : context_(context),
      tls_(tls),
      handlers_(std::move(handlers)),
      resolver_(context),
      queue_(context),
      most_late_attempts_(std::min<std::size_t>(raise_descriptor_limit() / 8, 1024)) {}

void Dialler::dial(const PeerConfig& peer, const DialOptions& options) {
  CalleePtr& callee = callees_[peer.name];
  if (!callee || callee->addresses != peer.addresses) {
    if (callee) callee->end_all_attempts();
    callee = std::make_shared<Callee>(Callee{.name = peer.name, .addresses = peer.addresses});
  }
  callee->end_dial();
  callee->temporary_identity = options.temporary_identity;
  callee->dial_number = ++last_dial_number_;
  queue_.add(options.priority, [this, callee, number = callee->dial_number, options] {
    if (callee->dial_number != number) return false;
    spawn(context_.get_executor(), run_dial(callee, number, options));
    return true;
  });
}

void Dialler::cancel(const std::string& peer) {
  const auto callee = callees_.find(peer);
  if (callee == callees_.end()) return;
  callee->second->end_all_attempts();
  callee->second->temporary_identity.reset();
}

void Dialler::forget_all_but(const PeerConfigs& peers) {
  std::erase_if(callees_, [&](const auto& entry) {
    if (peers.contains(entry.first)) return false;
    entry.second->end_all_attempts();
    return true;
  });
  std::set<std::string> hosts;
  for (const auto& [name, peer] : peers) {
    for (const Address& address : peer.addresses) hosts.insert(address.host);
  }
  resolver_.forget_all_but(hosts);
}

Task<> Dialler::run_dial(CalleePtr callee, std::uint64_t number, DialOptions options) {
  if (callee->dial_number != number) co_return;
  const Time started = BootClock::now();
  // Now and then the last route counts for nothing, so that a slower address gets its full time.
  const Dial::Route known = callee->failures_in_a_row % 8 == 7 ? Dial::Route() : callee->last_route;
  const auto dial = std::make_shared<Dial>(context_.get_executor(), resolver_, callee->addresses,
                                           known, options.round_trip);
  callee->dial = dial;
  for (;;) {
    std::optional<Dial::Attempt> attempt = co_await dial->next_attempt();
    if (dial->cancelled()) co_return;
    if (!attempt) break;
    if (attempt->timed_out) {
      if (dial->hurried()) continue;
      keep_as_late(callee, options.priority,
                   {dial->route(), started, std::move(attempt->socket), nullptr});
      continue;
    }

    const auto handshaker = begin_tls(*callee, std::move(attempt->socket), dial->route());
    callee->handshaker = handshaker;
    const Handshaker::Result result = co_await handshaker->run(dial->patience(), dial->patience());
    if (dial->cancelled()) co_return;
    callee->handshaker.reset();
    if (result == Handshaker::Result::done) {
      co_return succeed(*callee, *handshaker, dial->route(), started);
    }
    if (result == Handshaker::Result::failed) {
      const LinkError error = callee->describe_failure(*handshaker);
      dial->note(cause_of(error), error.text);
      continue;
    }
    // Behind a proxy, TCP connects at once, and the path's delay shows only in the handshake.
    dial->note(Dial::Cause::ended, fmt::format("cannot connect to {}: {}", handshaker->remote,
                                               handshaker->failure().detail));
    if (dial->hurried()) continue;
    keep_as_late(callee, options.priority,
                 {dial->route(), started, tcp::socket(context_), handshaker});
  }
  callee->dial_number = 0;
  ++callee->failures_in_a_row;
  if (const auto late = std::exchange(callee->late_error, {}))
    dial->note(cause_of(*late), late->text);
  handlers_.failed(callee->name, {.text = dial->explanation(),
                                  .needs_operator = dial->cause() >= Dial::Cause::wrong_program,
                                  .fault = fault_of(dial->cause()),
                                  .dialled_address = to_string(dial->failed_address())});
}

// A crowd of dead peers must not use up the descriptors. Peers that were up lately are exempt from
// the limit, so that such a crowd cannot keep them out either.
void Dialler::keep_as_late(const CalleePtr& callee, DialPriority priority, LateAttempt attempt) {
  const bool was_up = priority == DialPriority::peer_up || priority == DialPriority::recently_up;
  if (late_attempts_ >= most_late_attempts_ && !was_up) return;
  std::shared_ptr<LateAttempt>& place = callee->late[attempt.route.endpoint];
  if (place) return;
  ++late_attempts_;
  place = std::make_shared<LateAttempt>(std::move(attempt));
  spawn(context_.get_executor(), finish_late(callee, place));
}

Task<> Dialler::finish_late(CalleePtr callee, std::shared_ptr<LateAttempt> attempt) {
  if (!attempt->handshaker) {
    const bool connected = co_await finish_connecting(attempt->connecting, late_wait);
    if (connected) {
      attempt->handshaker = begin_tls(*callee, std::move(attempt->connecting), attempt->route);
    }
  }
  if (Handshaker* handshaker = attempt->handshaker.get()) {
    const Handshaker::Result result = co_await handshaker->run(late_wait, late_wait);
    if (result == Handshaker::Result::done) {
      succeed(*callee, *handshaker, attempt->route, attempt->started);
    } else if (result == Handshaker::Result::failed) {
      const LinkError error = callee->describe_failure(*handshaker);
      if (error.needs_operator) callee->late_error = error;
    }
  }
  --late_attempts_;
  std::erase_if(callee->late, [&](const auto& entry) { return entry.second == attempt; });
}

std::shared_ptr<Handshaker> Dialler::begin_tls(const Callee& callee, tcp::socket socket,
                                               const Dial::Route& route) const {
  const auto is_callee = [this, name = callee.name](const PublicKey& key) {
    return handlers_.accepts(name, key);
  };
  return std::make_shared<Handshaker>(
      std::move(socket), TlsSession(tls_, true, is_callee, callee.temporary_identity.get()),
      to_string(route.address));
}

void Dialler::succeed(Callee& callee, Handshaker& done, const Dial::Route& route,
                      Time started) const {
  handlers_.opened(done, started);  // this takes the socket, so ending the attempts spares it
  callee.last_route = route;
  callee.failures_in_a_row = 0;
  callee.late_error.reset();
  callee.end_all_attempts();
}

void Dialler::LateAttempt::drop() {
  ignore_failure([&] { connecting.close(); });
  if (handshaker) handshaker->drop();
}

LinkError Dialler::Callee::describe_failure(const Handshaker& failed) const {
  return (temporary_identity ? describe_join_failure : describe_link_failure)(failed.failure(),
                                                                              failed.remote);
}

void Dialler::Callee::end_dial() {
  dial_number = 0;
  if (const auto running = dial.lock()) running->cancel();
  if (const auto running = handshaker.lock()) running->drop();
}

void Dialler::Callee::end_all_attempts() {
  end_dial();
  for (const auto& [endpoint, attempt] : std::exchange(late, {})) attempt->drop();
}

}  // namespace treekey
