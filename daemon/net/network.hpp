#pragma once

#include <deque>
#include <map>

#include "daemon/engine/engine.hpp"
#include "daemon/log.hpp"
#include "daemon/net/gate.hpp"
#include "daemon/net/loop.hpp"
#include "daemon/net/stream.hpp"
#include "daemon/net/tls.hpp"

namespace treekey {

/// The TCP and TLS side of links. The engine hears of a connection once it is authenticated.
class Network {
 public:
  /// For a connect, a caller's first byte, and each step of a dialled handshake on an ordinary
  /// path.
  static constexpr Duration time_to_answer = std::chrono::seconds(4);
  /// For a whole handshake. ML-KEM at 9.6 kbit/s with a round trip of 3 s takes up to 14 s.
  static constexpr Duration time_to_authenticate = std::chrono::seconds(20);

  /// `changed` is called after the engine was told of an event.
  Network(Loop& loop, Engine& engine, const Identity& identity, std::size_t max_handshakes,
          std::function<void()> changed);

  [[nodiscard]] const TlsContext& tls() const { return tls_; }
  void listen(Descriptor listener);
  /// Ends handshakes that have run out of time.
  void tick();
  /// When tick() next has work, or Time::max().
  [[nodiscard]] Time due() const;
  /// Drops a caller that has not authenticated, to free a descriptor. False if there is none.
  bool make_room(int cause);

  void dial(const PeerConfig& peer);
  void cancel_dial(const std::string& peer);
  void send(LinkId link, ByteView bytes);
  void close(LinkId link);

 private:
  struct Connection {
    TlsSession tls;
    Stream stream;
    std::string remote;  // the other end's address, for messages
    Time started;
    std::string dialled_peer;  // empty for a caller
    std::optional<Time> first_flight;
    bool large = false;  // a flight of the handshake was larger than a small packet
    bool authenticated = false;
    std::string backlog;  // plaintext that the engine has left for later turns
    std::size_t backlog_done = 0;
  };

  /// One try of every address of a peer.
  struct Dial {
    PublicKey key;
    Address address;
    Time started;
    std::deque<Endpoint> untried;
    Pending step;  // waiting its turn, resolving or connecting
    std::optional<LinkId> connection;
    std::optional<Time> deadline;
    Duration patience{};
    std::optional<Trouble> trouble;
  };

  /// What earlier dials of a peer have shown.
  struct Route {
    std::string host;  // the address that last answered
    Duration round_trip{};
    LinkId straggler{};  // a handshake that was given up on, and may yet finish
  };

  LinkId open(Descriptor socket, std::string remote, const std::string& dialled_peer,
              TlsSession::Pin pin);
  void accepted(Descriptor socket, const Endpoint& from);
  void begin_dial(const std::string& name);
  void try_next_address(const std::string& peer);
  void address_failed(const std::string& peer, const Trouble& trouble);
  void end_dial(const std::string& peer);
  void dial_timed_out(const std::string& peer);
  [[nodiscard]] Dial* dial_of(LinkId id, const Connection& connection);
  /// Returns whether the engine has left work for a later turn.
  bool received(LinkId id, ByteView bytes);
  void shake_hands(LinkId id, Connection& connection, ByteView& bytes);
  void deliver(LinkId id, Connection& connection, ByteView bytes);
  void authenticated(LinkId id, Connection& connection, Duration round_trip);
  static void send_ciphertext(Connection& connection);
  void failed(LinkId id, const TlsSession::Failure& failure);
  void drop(LinkId id);

  Loop& loop_;
  Engine& engine_;
  std::function<void()> changed_;
  TlsContext tls_;
  Gate gate_;
  std::uint64_t last_id_ = 0;
  std::map<LinkId, std::unique_ptr<Connection>> connections_;
  std::map<LinkId, Time> deadlines_;  // of callers and stragglers, until they authenticate
  std::map<std::string, Dial> dials_;
  std::map<std::string, Route> routes_;
  std::vector<std::uint8_t> plain_;
  log::Limiter stranger_log_;
  log::Limiter identity_log_;
};

}  // namespace treekey
