#pragma once

#include "common/config/config.hpp"

namespace treekey {

/// The driver numbers links and clients, and never uses a number twice.
enum class LinkId : std::uint64_t {};
enum class ClientId : std::uint64_t {};

/// A TLS connection whose other end has proved its identity.
struct Handshake {
  PublicKey peer_key;
  Secret tls_secret;
  std::string group;
  bool post_quantum = false;  ///< the group includes ML-KEM
  bool dialled = false;       ///< by this host
  Time started;               ///< when the dial began, or the connection was accepted
  Duration round_trip{};      ///< from this host's first flight until the answer was complete
};

/// Why a link or a dial ended.
struct Trouble {
  std::string text;
  bool needs_person = false;  ///< as opposed to an outage, which heals by itself
};

/// A first try, or another for a peer that is up, that was up lately, or that was not.
enum class Urgency { first, up, recent, stale };

/// The part of the configuration that a reload can change.
struct LiveConfig {
  PeerConfigs peers;
  AccessRules access;
};

/// All that the engine asks of the world. No call here may call back into the engine.
class Io {
 public:
  virtual ~Io() = default;

  virtual Time now() = 0;

  /// Ends in Engine::link_opened or Engine::dial_failed, unless it is cancelled.
  virtual void dial(const PeerConfig& peer, Urgency urgency) = 0;
  virtual void cancel_dial(const std::string& peer) = 0;

  virtual void send(LinkId link, ByteView bytes) = 0;
  /// After what was sent. The engine hears no more of the link.
  virtual void close(LinkId link) = 0;

  /// Engine::client_drained follows once the client has taken the bytes.
  virtual void send(ClientId client, ByteView bytes) = 0;
  virtual void close(ClientId client) = 0;

  /// As the files now stand. Throws if those cannot replace the running configuration.
  virtual LiveConfig reread_config() = 0;
};

}  // namespace treekey
