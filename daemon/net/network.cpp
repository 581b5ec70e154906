#include "daemon/net/network.hpp"

#include <algorithm>

#include "common/util/fail.hpp"

namespace treekey {
namespace {

using Failure = TlsSession::Failure;
using Kind = Failure::Kind;
using log::Level;

constexpr std::size_t plain_buffer_size = 144 << 10;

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
  const std::string too_slow = "no handshake within " + format_duration(time_to_authenticate);
  while (!callers_.empty() && callers_.begin()->second <= now) {
    failed(callers_.begin()->first, {Kind::other, too_slow});
  }
  std::vector<std::string> late;
  for (const auto& [peer, dial] : dials_) {
    if (dial.deadline && *dial.deadline <= now) late.push_back(peer);
  }
  for (const std::string& peer : late) {
    address_failed(peer, {fmt::format("cannot connect to {}: {}",
                                      to_string(dials_.at(peer).address), too_slow)});
  }
}

Time Network::due() const {
  Time due = callers_.empty() ? Time::max() : callers_.begin()->second;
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
            found, [&](const Endpoint& e) { return e.address().host == last_good_[name]; });
        if (good != found.end()) std::rotate(found.begin(), good, good + 1);
        dials_.at(name).untried.assign(found.begin(), found.end());
        try_next_address(name);
      });
}

void Network::cancel_dial(const std::string& peer) {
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
      .received = [this, id](ByteView bytes) { received(id, bytes); },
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
  callers_[id] = BootClock::now() + time_to_authenticate;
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
  dial.deadline = BootClock::now() + time_to_authenticate;
  dial.step = loop_.connect(endpoint, [this, peer, endpoint](Descriptor socket, int cause) {
    Dial& current = dials_.at(peer);
    const std::string remote = to_string(current.address);
    if (!socket) {
      return address_failed(peer,
                            {fmt::format("cannot connect to {}: {}", remote, errno_text(cause))});
    }
    last_good_[peer] = endpoint.address().host;
    const auto pin = [expected = current.key](const PublicKey& key) { return key == expected; };
    current.connection = open(std::move(socket), remote, peer, pin);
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

void Network::received(LinkId id, ByteView bytes) {
  Connection& connection = *connections_.at(id);
  if (!connection.authenticated && connection.tls.handshake(bytes)) {
    send_ciphertext(connection);
    authenticated(id, connection);
    if (!connections_.contains(id)) return;
  }
  for (bool more = connection.authenticated; more;) {
    std::size_t size = 0;
    while (more && size < plain_.size()) {
      const std::size_t decrypted = connection.tls.read(bytes, ByteSpan(plain_).subspan(size));
      size += decrypted;
      more = decrypted > 0;
    }
    if (size == 0) break;
    engine_.link_received(id, ByteView(plain_).first(size));
    changed_();
  }
  send_ciphertext(connection);
  if (connection.tls.failure()) failed(id, Failure(*connection.tls.failure()));
}

void Network::authenticated(LinkId id, Connection& connection) {
  connection.authenticated = true;
  callers_.erase(id);
  gate_.release(id);
  Handshake handshake = connection.tls.result();
  handshake.started = connection.started;
  if (handshake.dialled)
    handshake.started = dials_.extract(connection.dialled_peer).mapped().started;
  connection.stream.limit_reads(engine_.turn_size(handshake.peer_key));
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
  callers_.erase(id);
  gate_.release(id);
}

}  // namespace treekey
