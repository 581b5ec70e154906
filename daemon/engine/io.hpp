#pragma once

#include "common/config/config.hpp"
#include "daemon/engine/link/handshake.hpp"

namespace treekey {

/// The driver numbers the clients of the control socket, and never uses a number twice.
enum class ClientId : std::uint64_t {};

/// Retries share a budget, in which these classes of dial take turns.
enum class DialPriority {
  first_try,    ///< is no retry, and never waits
  peer_up,      ///< the peer has a working link, and needs another for a rotation
  recently_up,  ///< the peer had a working link in the last minutes
  long_down,
};

struct DialOptions {
  DialPriority priority;
  Duration round_trip;  ///< from the peer's PathEstimate; the dial's timeouts stretch to fit it
};

/// The part of the configuration that a reload can change.
struct LiveConfig {
  PeerConfigs peers;
  AccessRules access;
};

/// All that the engine asks of its driver. No function here may call back into the engine.
class Io {
 public:
  virtual ~Io() = default;

  virtual Time now() = 0;

  /// Ends in Engine::link_opened or Engine::dial_failed, unless it is cancelled. A dial that has
  /// failed by a timeout may still open a link later, since the path may be slow and not dead.
  virtual void dial(const PeerConfig& peer, const DialOptions& options) = 0;
  virtual void cancel_dial(const std::string& peer) = 0;

  virtual void send(LinkId link, ByteView bytes) = 0;
  /// Closes the connection once the sent bytes have left. The engine hears no more of the link.
  virtual void close(LinkId link) = 0;

  /// Returns whether the client's socket has taken all the bytes at once. Either way,
  /// Engine::client_drained follows once it has.
  virtual bool send(ClientId client, ByteView bytes) = 0;
  virtual void close(ClientId client) = 0;

  /// Reads the files again. Throws if they cannot replace the running configuration; otherwise the
  /// engine applies the result.
  virtual LiveConfig reread_config() = 0;
};

}  // namespace treekey
