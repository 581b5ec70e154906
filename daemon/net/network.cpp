#include "daemon/net/network.hpp"

#include <algorithm>

#include "common/net/sockets.hpp"
#include "daemon/net/tls_errors.hpp"

namespace treekey {
namespace {

using Failure = TlsSession::Failure;
using Kind = Failure::Kind;
using Result = Handshaker::Result;
using log::Level;

/// One read, and the TLS record that it completes.
constexpr std::size_t plain_buffer_size = Stream::largest_read + (16 << 10);
constexpr std::size_t most_slow_sources = 1024;

}  // namespace

Network::Network(asio::io_context& context, Engine& engine, const Identity& identity,
                 std::function<void()> changed)
    : context_(context),
      engine_(engine),
      changed_(std::move(changed)),
      tls_(identity),
      // Strangers get at most a quarter of the descriptors.
      gate_(std::clamp<std::size_t>(raise_descriptor_limit() / 4, 2, Gate::max_in_all)),
      dialler_(context, tls_,
               {std::bind_front(&Network::is_key_of, this), std::bind_front(&Network::open, this),
                std::bind_front(&Network::dial_failed, this)}),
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
  stranger_log_.write(BootClock::now(), "cannot accept", Level::warning,
                      fmt::format("cannot accept a connection: {}; raise the limit on open files",
                                  cause.message()));
  const std::optional<Gate::Id> oldest = gate_.evict();
  if (oldest) callers_.at(*oldest)->drop();
  return oldest.has_value();
}

void Network::accepted(tcp::socket socket, const tcp::endpoint& from) {
  const Gate::Id id = ++last_number_;
  TlsSession tls(tls_, false,
                 [this](const PublicKey& key) { return engine_.peer_with(key) != nullptr; });
  callers_[id] =
      std::make_shared<Handshaker>(std::move(socket), std::move(tls), to_address(from).host);
  spawn(context_.get_executor(), answer(id, callers_[id], source_of(from)));
  if (const std::optional<Gate::Id> oldest = gate_.admit(id, source_of(from))) {
    stranger_log_.write(BootClock::now(), "too many handshakes", Level::warning,
                        fmt::format("too many handshakes in progress; dropped one from {}",
                                    callers_.at(*oldest)->remote));
    callers_.at(*oldest)->drop();
  }
}

// A caller's first byte follows its connection at once, unless a proxy has connected for it and the
// byte is still crossing a slow path. So a source that has missed the usual wait gets a longer one
// from then on. That gives a stranger nothing, since sending one byte earns the same time.
Task<> Network::answer(Gate::Id id, std::shared_ptr<Handshaker> caller, std::string source) {
  const Time started = BootClock::now();
  const bool known_slow = std::ranges::find(slow_sources_, source) != slow_sources_.end();
  const Result result =
      co_await caller->run(known_slow ? Handshaker::time_to_authenticate : Dial::time_to_answer,
                           Handshaker::time_to_authenticate);
  if (result == Result::late && !known_slow) {
    if (slow_sources_.size() == most_slow_sources) slow_sources_.pop_front();
    slow_sources_.push_back(std::move(source));
  }
  callers_.erase(id);
  gate_.release(id);
  if (result == Result::done) open(*caller, started);
  if (result == Result::done || result == Result::dropped) co_return;
  const Failure& failure = caller->failure();
  if (failure.kind == Kind::closed) co_return;
  const bool over_identity =
      failure.kind == Kind::identity_unknown || failure.kind == Kind::identity_rejected;
  if (over_identity) engine_.caller_refused({caller->remote, failure.unknown_key});
  stranger_log_.write(BootClock::now(), cause_of(failure),
                      failure.kind == Kind::other ? Level::info : Level::warning,
                      describe_caller_failure(failure, caller->remote));
}

bool Network::is_key_of(const std::string& peer, const PublicKey& key) const {
  const std::string* owner = engine_.peer_with(key);
  return owner != nullptr && *owner == peer;
}

void Network::dial_failed(const std::string& peer, const LinkError& error) {
  engine_.dial_failed(peer, error);
  changed_();
}

void Network::open(Handshaker& handshaker, Time started) {
  const LinkId id{++last_number_};
  Handshake handshake = handshaker.result();
  handshake.started = started;
  Stream::Handlers handlers{
      .received = [this, id](ByteView bytes) { return received(id, bytes); },
      .ended = [this, id](const std::string& cause) { ended(id, {Kind::closed, cause}); }};
  connections_[id].reset(new Connection{
      std::move(handshaker.tls),
      Stream(std::move(handshaker.socket), std::move(handlers), std::move(handshaker.unread)),
      handshaker.remote});
  engine_.link_opened(id, std::move(handshake));
  changed_();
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
  LinkError error = describe_link_failure(failure, entry.mapped()->remote);
  error.identity_rejected = failure.kind == Kind::identity_rejected;
  engine_.link_closed(id, error);
  changed_();
}

}  // namespace treekey
