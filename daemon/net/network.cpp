#include "daemon/net/network.hpp"

#include <algorithm>

#include "common/net/sockets.hpp"

namespace treekey {
namespace {

using Failure = TlsSession::Failure;
using Kind = Failure::Kind;
using Result = Handshaker::Result;
using log::Level;

/// One read, and the TLS record that it completes.
constexpr std::size_t plain_buffer_size = Stream::largest_read + (16 << 10);

/// For a connection that this host dialled, or that has authenticated.
Trouble describe(const Failure& failure, const std::string& remote) {
  switch (failure.kind) {
    case Kind::identity_unknown:
      return {fmt::format(R"(wrong identity: {} has the public key {}, not the configured one; )"
                          R"(compare with "treekey pubkey" there)",
                          remote, failure.detail),
              true};
    case Kind::identity_rejected:
      return {fmt::format(R"({} does not know this host's identity; add the output of )"
                          R"("treekey pubkey" there as a peer's public key)",
                          remote),
              true};
    case Kind::other:
      return {fmt::format("TLS with {} failed: {}; check that treekeyd of a compatible version "
                          "listens there",
                          remote, failure.detail),
              true};
    case Kind::closed:
      break;
  }
  return {fmt::format("the connection with {} ended: {}", remote,
                      failure.detail.empty() ? "it was closed at the other end" : failure.detail)};
}

std::string describe_caller(const Failure& failure, const std::string& remote) {
  if (failure.kind == Kind::identity_unknown) {
    return fmt::format(
        "refused a caller from {} with an unknown identity, {}; if it is a peer, "
        "correct its public_key here",
        remote, failure.detail);
  }
  if (failure.kind == Kind::identity_rejected) {
    return fmt::format(
        "a caller from {} rejected this host's identity; if it is a peer, correct "
        "the public_key there",
        remote);
  }
  return fmt::format("a caller from {} did not authenticate: {}", remote, failure.detail);
}

}  // namespace

Network::Network(asio::io_context& context, Engine& engine, const Identity& identity,
                 std::function<void()> changed)
    : context_(context),
      engine_(engine),
      changed_(std::move(changed)),
      tls_(identity),
      // Strangers get at most a quarter of the descriptors.
      gate_(std::clamp<std::size_t>(raise_descriptor_limit() / 4, 2, Gate::max_in_all)),
      resolver_(context),
      dial_queue_(context),
      plain_(plain_buffer_size) {}

std::vector<Address> Network::listen(const std::vector<Address>& addresses) {
  std::vector<Address> bound;
  acceptors_ = listen_tcp(context_, addresses);
  for (tcp::acceptor& acceptor : acceptors_) {
    bound.push_back(to_address(acceptor.local_endpoint()));
    spawn(context_.get_executor(), accept_all(acceptor, std::bind_front(&Network::accepted, this),
                                              std::bind_front(&Network::make_room, this)));
  }
  return bound;
}

bool Network::make_room(const SocketError& cause) {
  stranger_log_.write(BootClock::now(), Level::warning,
                      fmt::format("cannot accept a connection: {}; raise the limit on open files",
                                  cause.message()));
  const std::optional<Gate::Id> oldest = gate_.evict();
  if (oldest) callers_.at(*oldest)->drop();
  return oldest.has_value();
}

void Network::accepted(tcp::socket socket, const tcp::endpoint& from) {
  const Gate::Id id = ++last_number_;
  TlsSession tls(tls_, false, [this](const PublicKey& key) { return engine_.knows(key); });
  callers_[id] =
      std::make_shared<Handshaker>(std::move(socket), std::move(tls), to_address(from).host);
  spawn(context_.get_executor(), answer(id, callers_[id]));
  if (const std::optional<Gate::Id> oldest = gate_.admit(id, source_of(from))) {
    stranger_log_.write(BootClock::now(), Level::warning,
                        fmt::format("too many handshakes in progress; dropped one from {}",
                                    callers_.at(*oldest)->remote));
    callers_.at(*oldest)->drop();
  }
}

Task<> Network::answer(Gate::Id id, std::shared_ptr<Handshaker> caller) {
  const Time started = BootClock::now();
  const Result result =
      co_await caller->run(Dial::time_to_answer, Handshaker::time_to_authenticate);
  callers_.erase(id);
  gate_.release(id);
  if (result == Result::done) open(*caller, started);
  if (result == Result::done || result == Result::dropped) co_return;
  const Kind kind = caller->failure().kind;
  const std::string text = describe_caller(caller->failure(), caller->remote);
  if (kind == Kind::identity_unknown || kind == Kind::identity_rejected) {
    identity_log_.write(BootClock::now(), Level::warning, text);
    engine_.stranger_refused(text);
  } else if (kind != Kind::closed) {
    stranger_log_.write(BootClock::now(), Level::info, text);
  }
}

void Network::dial(const PeerConfig& peer, Urgency urgency) {
  Callee& callee = callees_[peer.name];
  if (callee.key != peer.public_key || callee.addresses != peer.addresses) {
    cancel_dial(peer.name);
    callee = {.key = peer.public_key, .addresses = peer.addresses};
  }
  end_dial(callee);
  callee.wanted = ++last_number_;
  dial_queue_.add(urgency, [this, &callee, number = callee.wanted] {
    if (callee.wanted == number) spawn(context_.get_executor(), call(callee, number));
    return callee.wanted == number;
  });
}

void Network::cancel_dial(const std::string& peer) {
  Callee& callee = callees_[peer];
  end_dial(callee);
  if (const auto straggler = callee.straggler.lock()) straggler->drop();
}

void Network::end_dial(Callee& callee) {
  callee.wanted = 0;
  if (const auto dial = callee.dial.lock()) dial->cancel();
  if (const auto handshaker = callee.handshaker.lock()) handshaker->drop();
}

Task<> Network::call(Callee& callee, std::uint64_t number) {
  if (callee.wanted != number) co_return;
  const Time started = BootClock::now();
  Dial::Route known = callee.route;
  if (callee.failures % 8 == 7) known.address = {};  // so that a slower address gets its chance
  const auto dial =
      std::make_shared<Dial>(context_.get_executor(), resolver_, callee.addresses, known);
  callee.dial = dial;
  const TlsSession::Pin pin = [expected = callee.key](const PublicKey& key) {
    return key == expected;
  };
  for (;;) {
    std::optional<tcp::socket> socket = co_await dial->next();
    if (dial->cancelled()) co_return;
    if (!socket) break;
    const auto handshaker = std::make_shared<Handshaker>(
        std::move(*socket), TlsSession(tls_, true, pin), to_string(dial->route().address));
    callee.handshaker = handshaker;
    const Result result = co_await handshaker->run(dial->patience(), dial->patience());
    if (dial->cancelled()) co_return;
    callee.handshaker.reset();
    if (result == Result::done) co_return open_dialled(callee, *handshaker, dial->route(), started);
    if (result == Result::failed) {
      const Trouble trouble = describe(handshaker->failure(), handshaker->remote);
      dial->note(trouble.needs_person ? Dial::Cause::wrong : Dial::Cause::ended, trouble.text);
      continue;
    }
    dial->note(Dial::Cause::ended, fmt::format("cannot connect to {}: {}", handshaker->remote,
                                               handshaker->failure().detail));
    if (dial->hurried() || !callee.straggler.expired()) continue;
    callee.straggler = handshaker;
    spawn(context_.get_executor(), straggle(callee, handshaker, dial->route(), started));
  }
  callee.wanted = 0;
  ++callee.failures;
  if (!callee.stragglers_fault.empty()) dial->note(Dial::Cause::wrong, callee.stragglers_fault);
  callee.stragglers_fault.clear();
  engine_.dial_failed(callee.key, {dial->explanation(), dial->cause() == Dial::Cause::wrong});
  changed_();
}

// Behind a proxy, a slow path looks like a dead one until the first answer comes. So the next try
// goes ahead, which heals an outage soon, while one late handshake gets the time to finish.
Task<> Network::straggle(Callee& callee, std::shared_ptr<Handshaker> late, Dial::Route route,
                         Time started) {
  constexpr Duration all = Handshaker::time_to_authenticate;
  const Result result = co_await late->run(all, all);
  if (result == Result::done) open_dialled(callee, *late, std::move(route), started);
  if (result != Result::failed) co_return;
  const Trouble trouble = describe(late->failure(), late->remote);
  if (trouble.needs_person) callee.stragglers_fault = trouble.text;
}

void Network::open_dialled(Callee& callee, Handshaker& handshaker, Dial::Route route,
                           Time started) {
  route.round_trip = open(handshaker, started);
  callee.route = std::move(route);
  callee.failures = 0;
  callee.stragglers_fault.clear();
  end_dial(callee);
  if (const auto straggler = callee.straggler.lock()) straggler->drop();
}

Duration Network::open(Handshaker& handshaker, Time started) {
  const LinkId id{++last_number_};
  Handshake handshake = handshaker.result();
  handshake.started = started;
  const Duration round_trip = handshake.round_trip;
  Stream::Handlers handlers{
      .received = [this, id](ByteView bytes) { return received(id, bytes); },
      .ended = [this, id](const std::string& cause) { ended(id, {Kind::closed, cause}); }};
  connections_[id].reset(new Connection{
      std::move(handshaker.tls),
      Stream(std::move(handshaker.socket), std::move(handlers), std::move(handshaker.unread)),
      handshaker.remote});
  engine_.link_opened(id, std::move(handshake));
  changed_();
  return round_trip;
}

void Network::send(LinkId link, ByteView bytes) {
  const auto entry = connections_.find(link);
  if (entry == connections_.end()) return;
  entry->second->tls.write(bytes);
  entry->second->stream.send(entry->second->tls.take_output());
}

void Network::close(LinkId link) {
  const auto entry = connections_.extract(link);
  if (entry.empty()) return;
  Connection& connection = *entry.mapped();
  connection.tls.shut_down();
  connection.stream.send(connection.tls.take_output());
  connection.stream.close();
}

bool Network::received(LinkId id, ByteView bytes) {
  Connection& connection = *connections_.at(id);
  if (connection.backlog.empty()) {
    decrypt(id, connection, bytes);
  } else {
    const ByteView all = as_bytes(connection.backlog);
    connection.backlog_done =
        all.size() - engine_.link_received(id, all.subspan(connection.backlog_done)).size();
  }
  changed_();
  if (connection.backlog_done < connection.backlog.size()) return true;
  connection.backlog_done = 0;
  std::string().swap(connection.backlog);
  if (connection.tls.failure()) ended(id, Failure(*connection.tls.failure()));
  return false;
}

void Network::decrypt(LinkId id, Connection& connection, ByteView bytes) {
  std::size_t size = 0;
  while (const std::size_t more = connection.tls.read(bytes, ByteSpan(plain_).subspan(size))) {
    size += more;
  }
  connection.stream.send(connection.tls.take_output());
  if (size == 0 && connection.tls.failure()) return;  // an alert, and no part of a message
  connection.backlog = as_chars(engine_.link_received(id, ByteView(plain_).first(size)));
}

void Network::ended(LinkId id, const Failure& failure) {
  const auto entry = connections_.extract(id);
  engine_.link_closed(id, describe(failure, entry.mapped()->remote));
  changed_();
}

}  // namespace treekey
