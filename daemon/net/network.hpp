#pragma once

#include <map>

#include "common/net/dial.hpp"
#include "common/net/gate.hpp"
#include "common/util/log.hpp"
#include "daemon/engine/engine.hpp"
#include "daemon/net/dial_queue.hpp"
#include "daemon/net/handshaker.hpp"
#include "daemon/net/stream.hpp"

namespace treekey {

/// The TCP and TLS side of links. The engine hears of a connection once it is authenticated.
class Network {
 public:
  /// `changed` is called after the engine was told of an event.
  Network(asio::io_context& context, Engine& engine, const Identity& identity,
          std::function<void()> changed);

  [[nodiscard]] const TlsContext& tls() const { return tls_; }
  /// Returns where it listens.
  std::vector<Address> listen(const std::vector<Address>& addresses);
  /// Drops a caller that has not authenticated, to free a descriptor. False if there is none.
  bool make_room(const SocketError& cause);

  void dial(const PeerConfig& peer, Urgency urgency);
  void cancel_dial(const std::string& peer);
  void send(LinkId link, ByteView bytes);
  void close(LinkId link);

 private:
  struct Connection {
    TlsSession tls;
    Stream stream;
    std::string remote;
    std::string backlog;  // plaintext that the engine has left for later turns
    std::size_t backlog_done = 0;
  };

  /// The dials of one peer.
  struct Callee {
    PublicKey key;
    std::vector<Address> addresses;
    Dial::Route route;
    unsigned failures = 0;
    std::uint64_t wanted = 0;  // the number of the dial that waits its turn or runs, or 0
    std::weak_ptr<Dial> dial;
    std::weak_ptr<Handshaker> handshaker;
    std::weak_ptr<Handshaker> straggler;  // was given up on, and may yet finish
    std::string stragglers_fault;
  };

  void accepted(tcp::socket socket, const tcp::endpoint& from);
  Task<> answer(Gate::Id id, std::shared_ptr<Handshaker> caller);
  Task<> call(Callee& callee, std::uint64_t number);
  Task<> straggle(Callee& callee, std::shared_ptr<Handshaker> late, Dial::Route route,
                  Time started);
  void open_dialled(Callee& callee, Handshaker& handshaker, Dial::Route route, Time started);
  static void end_dial(Callee& callee);
  /// Returns the handshake's round trip.
  Duration open(Handshaker& handshaker, Time started);
  /// Returns whether the engine has left work for a later turn.
  bool received(LinkId id, ByteView bytes);
  void decrypt(LinkId id, Connection& connection, ByteView bytes);
  void ended(LinkId id, const TlsSession::Failure& failure);

  asio::io_context& context_;
  Engine& engine_;
  std::function<void()> changed_;
  TlsContext tls_;
  std::uint64_t last_number_ = 0;  // of a caller, a dial or a link

  std::vector<tcp::acceptor> acceptors_;
  Gate gate_;
  std::map<Gate::Id, std::shared_ptr<Handshaker>> callers_;
  log::Limiter stranger_log_;
  log::Limiter identity_log_;

  Resolver resolver_;
  DialQueue dial_queue_;
  std::map<std::string, Callee> callees_;

  std::map<LinkId, std::unique_ptr<Connection>> connections_;
  std::vector<std::uint8_t> plain_;
};

}  // namespace treekey
