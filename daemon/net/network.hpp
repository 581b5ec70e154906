#pragma once

#include <deque>
#include <map>

#include "common/net/gate.hpp"
#include "common/util/log.hpp"
#include "daemon/engine/engine.hpp"
#include "daemon/net/dialler.hpp"
#include "daemon/net/stream.hpp"

namespace treekey {

/// The TCP and TLS side of links. The engine hears of a connection once it is authenticated.
class Network {
 public:
  /// `changed` is called after the engine was told of an event.
  Network(asio::io_context& context, Engine& engine, const Identity& identity,
          std::function<void()> changed);

  [[nodiscard]] const TlsContext& tls() const { return tls_; }
  void present(const Identity& identity) { tls_.present(identity); }
  /// Returns where it listens.
  std::vector<Address> listen(const std::vector<Address>& addresses);
  /// Drops a caller that has not authenticated, to free a descriptor. False if there is none.
  bool make_room(const SocketError& cause);

  Dialler& dialler() { return dialler_; }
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

  void accepted(tcp::socket socket, const tcp::endpoint& from);
  Task<> answer(Gate::Id id, std::shared_ptr<Handshaker> caller, std::string source);
  [[nodiscard]] bool is_key_of(const std::string& peer, const PublicKey& key) const;
  void dial_failed(const std::string& peer, const LinkError& error);
  void open(Handshaker& handshaker, Time started);
  /// Returns whether the engine has left work for a later turn.
  bool received(LinkId id, ByteView bytes);
  void decrypt(LinkId id, Connection& connection, ByteView bytes);
  void ended(LinkId id, const TlsSession::Failure& failure);

  asio::io_context& context_;
  Engine& engine_;
  std::function<void()> changed_;
  TlsContext tls_;
  std::uint64_t last_number_ = 0;  // of a caller or a link

  std::vector<tcp::acceptor> acceptors_;
  Gate gate_;
  std::map<Gate::Id, std::shared_ptr<Handshaker>> callers_;
  std::deque<std::string> slow_sources_;  // their handshakes have timed out; the oldest is first
  log::Limiters stranger_log_;

  Dialler dialler_;

  std::map<LinkId, std::unique_ptr<Connection>> connections_;
  std::vector<std::uint8_t> plain_;
};

}  // namespace treekey
