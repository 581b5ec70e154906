#include "daemon/net/network.hpp"

#include <algorithm>

#include "common/util/fail.hpp"
#include "daemon/engine/liveness.hpp"

namespace treekey {
namespace {

using Failure = TlsSession::Failure;
using Kind = Failure::Kind;
using log::Level;

/// One read, and the TLS record that it completes.
constexpr std::size_t plain_buffer_size = Stream::largest_read + (16 << 10);

std::string too_slow(Duration limit, bool large) {
  return fmt::format("no handshake within {}{}", format_duration(limit), large ? mtu_advice : "");
}

Duration patience_for(Duration round_trip) {
  return std::min(fit_to_path(Network::time_to_answer, round_trip), Network::time_to_authenticate);
}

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

Network::Network(Loop& loop, Engine& engine, const Identity& identity, std::size_t max_handshakes,
                 std::function<void()> changed)
    : loop_(loop),
      engine_(engine),
      changed_(std::move(changed)),
      tls_(identity),
      gate_(max_handshakes),
      plain_(plain_buffer_size) {}

void Network::listen(Descriptor listener) {
  loop_.accept(
      std::move(listener),
      [this](Descriptor socket, const Endpoint& from) { accepted(std::move(socket), from); },
      [this](int cause) { return make_room(cause); });
}

void Network::tick() {
  const Time now = BootClock::now();
  std::vector<LinkId> overdue;
  for (const auto& [id, deadline] : deadlines_) {
    if (deadline <= now) overdue.push_back(id);
  }
  for (const LinkId id : overdue) {
    const Connection& connection = *connections_.at(id);
    failed(id, {Kind::other, too_slow(deadlines_.at(id) - connection.started, connection.large)});
  }
  std::vector<std::string> late;
  for (const auto& [peer, dial] : dials_) {
    if (dial.deadline && *dial.deadline <= now) late.push_back(peer);
  }
  for (const std::string& peer : late) dial_timed_out(peer);
}

// Behind a proxy, a slow path looks like a dead one until the first answer comes. So the next try
// goes ahead, which heals an outage soon, while one late handshake gets the time to finish.
void Network::dial_timed_out(const std::string& peer) {
  Dial& dial = dials_.at(peer);
  const bool large = dial.connection && connections_.at(*dial.connection)->large;
  if (LinkId& straggler = routes_[peer].straggler;
      dial.connection && !deadlines_.contains(straggler)) {
    straggler = *std::exchange(dial.connection, std::nullopt);
    deadlines_[straggler] = *dial.deadline - dial.patience + time_to_authenticate;
  }
  address_failed(peer, {fmt::format("cannot connect to {}: {}", to_string(dial.address),
                                    too_slow(dial.patience, large))});
}

Time Network::due() const {
  Time due = Time::max();
  for (const auto& [id, deadline] : deadlines_) due = std::min(due, deadline);
  for (const auto& [peer, dial] : dials_) due = std::min(due, dial.deadline.value_or(due));
  return due;
}

bool Network::make_room(int cause) {
  stranger_log_.write(BootClock::now(), Level::warning,
                      fmt::format("cannot accept a connection: {}; raise the limit on open files",
                                  errno_text(cause)));
  const std::optional<LinkId> oldest = gate_.evict();
  if (oldest) drop(*oldest);
  return oldest.has_value();
}

// Dials wait their turn. Thousands of handshakes at once would take memory for each, keep clients
// waiting, and all finish too late.
void Network::dial(const PeerConfig& peer) {
  end_dial(peer.name);
  dials_[peer.name] = {.key = peer.public_key,
                       .address = peer.address.value(),
                       .step = loop_.in_turn([this, name = peer.name] { begin_dial(name); })};
}

void Network::begin_dial(const std::string& name) {
  Dial& dial = dials_.at(name);
  dial.started = BootClock::now();
  dial.step = loop_.resolve(
      dial.address, [this, name](std::vector<Endpoint> found, const std::string& cause) {
        if (found.empty()) return address_failed(name, {cause});
        // A dead first address would otherwise delay every rotation.
        const auto good = std::ranges::find_if(
            found, [&](const Endpoint& e) { return e.address().host == routes_[name].host; });
        if (good != found.end()) std::rotate(found.begin(), good, good + 1);
        dials_.at(name).untried.assign(found.begin(), found.end());
        try_next_address(name);
      });
}

void Network::cancel_dial(const std::string& peer) {
  end_dial(peer);
  if (const LinkId straggler = routes_[peer].straggler; deadlines_.contains(straggler)) {
    drop(straggler);
  }
}

void Network::end_dial(const std::string& peer) {
  const auto dial = dials_.extract(peer);
  if (!dial.empty() && dial.mapped().connection) drop(*dial.mapped().connection);
}

void Network::send(LinkId link, ByteView bytes) {
  const auto connection = connections_.find(link);
  if (connection == connections_.end()) return;
  connection->second->tls.write(bytes);
  send_ciphertext(*connection->second);
}

void Network::close(LinkId link) {
  const auto connection = connections_.find(link);
  if (connection == connections_.end()) return;
  connection->second->tls.shut_down();
  send_ciphertext(*connection->second);
  connection->second->stream.close();
  drop(link);
}

LinkId Network::open(Descriptor socket, std::string remote, const std::string& dialled_peer,
                     TlsSession::Pin pin) {
  const LinkId id{++last_id_};
  send_without_delay(socket);
  Stream::Handlers handlers{
      .received = [this, id](ByteView bytes) { return received(id, bytes); },
      .ended = [this, id](const std::string& cause) { failed(id, {Kind::closed, cause}); }};
  connections_[id].reset(
      new Connection{TlsSession(tls_, !dialled_peer.empty(), std::move(pin)),
                     Stream(loop_.context(), std::move(socket), std::move(handlers)),
                     std::move(remote), BootClock::now(), dialled_peer});
  return id;
}

void Network::accepted(Descriptor socket, const Endpoint& from) {
  const LinkId id = open(std::move(socket), from.address().host, "",
                         [this](const PublicKey& key) { return engine_.knows(key); });
  deadlines_[id] = connections_.at(id)->started + time_to_answer;
  if (const std::optional<LinkId> oldest = gate_.admit(id, from.source())) {
    stranger_log_.write(BootClock::now(), Level::warning,
                        fmt::format("too many handshakes in progress; dropped one from {}",
                                    connections_.at(*oldest)->remote));
    drop(*oldest);
  }
}

void Network::try_next_address(const std::string& peer) {
  Dial& dial = dials_.at(peer);
  const Endpoint endpoint = dial.untried.front();
  dial.untried.pop_front();
  const Time begun = BootClock::now();
  dial.patience = patience_for(routes_[peer].round_trip);
  dial.deadline = begun + dial.patience;
  dial.step = loop_.connect(endpoint, [this, peer, endpoint, begun](Descriptor socket, int cause) {
    Dial& current = dials_.at(peer);
    const std::string remote = to_string(current.address);
    if (!socket) {
      return address_failed(peer,
                            {fmt::format("cannot connect to {}: {}", remote, errno_text(cause))});
    }
    routes_[peer].host = endpoint.address().host;
    current.patience = std::max(current.patience, patience_for(BootClock::now() - begun));
    current.deadline = BootClock::now() + current.patience;
    const auto pin = [expected = current.key](const PublicKey& key) { return key == expected; };
    current.connection = open(std::move(socket), remote, peer, pin);
    connections_.at(*current.connection)->started = current.started;
    received(*current.connection, {});
  });
}

void Network::address_failed(const std::string& peer, const Trouble& trouble) {
  Dial& dial = dials_.at(peer);
  if (dial.connection) drop(*std::exchange(dial.connection, std::nullopt));
  if (!dial.trouble || !dial.trouble->needs_person) dial.trouble = trouble;
  if (!dial.untried.empty()) return try_next_address(peer);
  const auto finished = dials_.extract(peer);
  engine_.dial_failed(finished.mapped().key, *finished.mapped().trouble);
  changed_();
}

Network::Dial* Network::dial_of(LinkId id, const Connection& connection) {
  const auto dial = dials_.find(connection.dialled_peer);
  return dial != dials_.end() && dial->second.connection == id ? &dial->second : nullptr;
}

bool Network::received(LinkId id, ByteView bytes) {
  Connection& connection = *connections_.at(id);
  if (!connection.authenticated) shake_hands(id, connection, bytes);
  if (!connections_.contains(id)) return false;
  if (connection.authenticated) deliver(id, connection, bytes);
  if (!connection.backlog.empty()) return true;
  if (connection.tls.failure()) failed(id, Failure(*connection.tls.failure()));
  return false;
}

void Network::shake_hands(LinkId id, Connection& connection, ByteView& bytes) {
  const Time now = BootClock::now();
  if (Dial* dial = dial_of(id, connection)) {
    dial->deadline = std::min(now + dial->patience,
                              connection.first_flight.value_or(now) + time_to_authenticate);
  } else if (connection.dialled_peer.empty()) {
    deadlines_[id] = connection.started + time_to_authenticate;
  }
  const bool complete = connection.tls.handshake(bytes);
  const ByteView flight = connection.tls.take_output();
  connection.stream.send(flight);
  connection.large = connection.large || flight.size() > large_message;
  if (!flight.empty() && !connection.first_flight) connection.first_flight = BootClock::now();
  if (complete) authenticated(id, connection, now - connection.first_flight.value_or(now));
}

void Network::deliver(LinkId id, Connection& connection, ByteView bytes) {
  if (connection.backlog.empty()) {
    if (bytes.empty()) return;
    std::size_t size = 0;
    while (const std::size_t more = connection.tls.read(bytes, ByteSpan(plain_).subspan(size))) {
      size += more;
    }
    send_ciphertext(connection);
    if (size == 0 && connection.tls.failure()) return;  // an alert, and no part of a message
    connection.backlog = as_chars(engine_.link_received(id, ByteView(plain_).first(size)));
  } else {
    const ByteView all = as_bytes(connection.backlog);
    connection.backlog_done =
        all.size() - engine_.link_received(id, all.subspan(connection.backlog_done)).size();
    if (connection.backlog_done == all.size()) {
      connection.backlog_done = 0;
      std::string().swap(connection.backlog);
    }
  }
  changed_();
}

void Network::authenticated(LinkId id, Connection& connection, Duration round_trip) {
  connection.authenticated = true;
  deadlines_.erase(id);
  gate_.release(id);
  Handshake handshake = connection.tls.result();
  handshake.started = connection.started;
  handshake.round_trip = round_trip;
  if (handshake.dialled) {
    const std::string& peer = connection.dialled_peer;
    routes_[peer].round_trip = round_trip;
    if (Dial* dial = dial_of(id, connection)) dial->connection.reset();
    // A straggler's success ends the dial that followed it, unless the name is now another host's.
    if (dials_.contains(peer) && dials_.at(peer).key == handshake.peer_key) cancel_dial(peer);
  }
  engine_.link_opened(id, std::move(handshake));
  changed_();
}

void Network::send_ciphertext(Connection& connection) {
  connection.stream.send(connection.tls.take_output());
}

void Network::failed(LinkId id, const Failure& failure) {
  const auto entry = connections_.extract(id);
  Connection& connection = *entry.mapped();
  drop(id);
  const bool on_identity =
      failure.kind == Kind::identity_unknown || failure.kind == Kind::identity_rejected;
  if (connection.authenticated) {
    engine_.link_closed(id, describe(failure, connection.remote));
    changed_();
  } else if (!connection.dialled_peer.empty()) {
    // A straggler's dial has been reported already.
    if (dial_of(id, connection) == nullptr) return;
    address_failed(std::string(connection.dialled_peer), describe(failure, connection.remote));
  } else if (on_identity) {
    const std::string text = describe_caller(failure, connection.remote);
    identity_log_.write(BootClock::now(), Level::warning, text);
    engine_.stranger_refused(text);
  } else if (failure.kind != Kind::closed) {
    stranger_log_.write(BootClock::now(), Level::info, describe_caller(failure, connection.remote));
  }
}

void Network::drop(LinkId id) {
  connections_.erase(id);
  deadlines_.erase(id);
  gate_.release(id);
}

}  // namespace treekey
