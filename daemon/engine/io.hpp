#pragma once

#include "common/config/config.hpp"
#include "daemon/engine/caller.hpp"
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
  std::shared_ptr<const Identity>
      temporary_identity;  ///< to present in place of the host's, or null
};

/// What the configuration says about this host's identity.
struct OwnIdentity {
  PublicKey key;
  std::shared_ptr<const Identity> present;  ///< the identity of `key`, which a join announces
  std::shared_ptr<const Identity> next;     ///< null if there is none
  bool is_managed = false;                  ///< see has_managed_identity()

  [[nodiscard]] std::optional<PublicKey> next_key() const {
    return next ? std::optional(next->public_key()) : std::nullopt;
  }
};

/// The part of the configuration that a reload can change.
struct LiveConfig {
  OwnIdentity identity;
  PeerConfigs peers;
  AccessRules access;
  std::vector<SkippedFile> skipped;  ///< only at the start, since a reload skips nothing
};

/// A host that called, and whose handshake failed on an identity.
struct RefusedCaller {
  std::string address;
  /// The unknown key that it presented. Empty if it rejected this host's identity before that.
  std::optional<PublicKey> claimed_key;

  bool operator==(const RefusedCaller&) const = default;
};

/// All that the engine asks of its driver. No function here may call back into the engine.
class Io {
 public:
  virtual ~Io() = default;

  virtual Time now() = 0;
  /// Only the expiry of an invitation goes by this clock.
  virtual WallTime wall_time() = 0;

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

  /// Who a client with these IDs would be. It asks no user directory.
  virtual Caller identify(uid_t user, std::vector<gid_t> groups) = 0;

  /// Starts to read the files again. Ends in Engine::config_read or Engine::config_refused.
  virtual void read_config() = 0;
  /// Whether a file has changed since the latest read of the configuration began.
  virtual bool is_config_outdated() = 0;
};

}  // namespace treekey
