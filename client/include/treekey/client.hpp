#pragma once

#include <chrono>
#include <cstdint>
#include <filesystem>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "treekey/error.hpp"
#include "treekey/secret.hpp"

namespace treekey {

/// Where the daemon is, and how long to wait for it.
struct ClientOptions {
  /// The daemon's control socket. When empty, the first of these decides: `config`,
  /// $TREEKEY_SOCKET, $TREEKEY_CONFIG, /etc/treekey/treekeyd.toml, /run/treekey/control.sock.
  /// A setuid or setgid program ignores the two variables.
  std::filesystem::path socket;
  /// The daemon's configuration file.
  std::filesystem::path config;
  /// Bounds the wait for each key.
  std::chrono::milliseconds timeout = std::chrono::seconds(10);
};

/// Which key to derive. Different labels, or different lengths, give unrelated keys.
struct KeyOptions {
  std::string label;    ///< 0 to 255 bytes
  unsigned bits = 256;  ///< a multiple of 8 from 64 to 8192
};

struct Key {
  std::string peer;
  std::string id;  ///< a UUID in lower case; not secret
  Secret secret;
};

struct PeerStatus {
  std::string name;
  std::string state;       ///< "up", "connecting", "waiting", "invited" or "failed"
  std::string public_key;  ///< base64
  std::string address;     ///< empty if this host does not dial
  bool leader = false;     ///< this host leads
  std::string key_id;      ///< empty if there is no current key
  std::chrono::milliseconds key_age{};
  std::string group;  ///< the TLS key exchange of the link; empty if there is none
  bool post_quantum = false;
  std::string last_error;
  std::uint64_t steps = 0;        ///< of the last agreement
  std::uint64_t round_trips = 0;  ///< of the last agreement
  std::uint64_t agreements = 0;   ///< since the daemon started
  std::uint32_t pool = 0;         ///< keys ready for new_keys()
  std::uint32_t pool_target = 0;
  std::uint32_t unclaimed = 0;  ///< keys that the peer made and nobody here has claimed
  std::uint64_t bytes_sent = 0;
  std::uint64_t bytes_received = 0;
};

struct Status {
  std::string version;
  std::string public_key;  ///< this host's, in base64
  std::vector<PeerStatus> peers;
};

/// A connection to the local daemon. Calls block, and throw Error.
///
/// Threads may share a Client, and a callback may call it: a call that overlaps another opens a
/// connection of its own. Do not move or destroy a Client during a call.
///
/// A call fails at once if the daemon is not running. If the daemon goes away during a call, the
/// call reconnects and goes on within its timeout. `peer` may be empty when there is one peer.
class TREEKEY_API Client {
 public:
  explicit Client(const ClientOptions& options = {});
  Client(Client&&) noexcept;
  Client& operator=(Client&&) noexcept;
  ~Client();

  /// The current key.
  Key get(const std::string& peer, const KeyOptions& options = {});
  /// A key that is or was current. Needs no link, and does not wait.
  Key get_by_id(const std::string& peer, const std::string& id, const KeyOptions& options = {});

  /// Makes one-time keys, each of which the peer can claim once.
  std::vector<Key> new_keys(const std::string& peer, std::size_t count,
                            const KeyOptions& options = {});
  /// The same, handing over the keys as they are made, so that an error loses none of them. Keys
  /// that expire while `receive` is busy with earlier keys are replaced.
  void new_keys(const std::string& peer, std::size_t count, const KeyOptions& options,
                const std::function<void(std::vector<Key>)>& receive);
  /// Takes one-time keys that the peer made: all of them, in this order, or none.
  std::vector<Key> claim(const std::string& peer, const std::vector<std::string>& ids,
                         const std::string& label = {});
  /// The same, handing over the keys before the daemon erases them. If `receive` throws, they can
  /// be claimed again.
  void claim(const std::string& peer, const std::vector<std::string>& ids, const std::string& label,
             const std::function<void(std::vector<Key>)>& receive);

  /// Replaces the current key and returns the new ID.
  std::string rotate(const std::string& peer);
  /// Every peer, or the one named.
  Status status(const std::string& peer = {});
  /// Makes the daemon reread its configuration. A broken one changes nothing.
  void reload();

 private:
  struct State;
  std::unique_ptr<State> state_;
};

/// Follows a peer's current key, across restarts of the daemon.
class TREEKEY_API Watcher {
 public:
  Watcher(const ClientOptions& client, const std::string& peer, const KeyOptions& options = {});
  Watcher(Watcher&&) noexcept;
  Watcher& operator=(Watcher&&) noexcept;
  ~Watcher();

  /// Waits until key() changes, or for about `limit`, and says whether it changed. A key expires on
  /// time even while the daemon is away. Throws for a bad request, an unknown peer, a socket that
  /// is closed to this user from the start, or a denial by the access rules. A Watcher serves one
  /// thread at a time: a wait() that overlaps another throws ErrorCode::invalid.
  bool wait(std::chrono::milliseconds limit);
  /// The current key. Empty before the first one and after an expiry.
  [[nodiscard]] const std::optional<Key>& key() const;
  /// Why the last wait() could not reach the daemon. Empty if it could.
  [[nodiscard]] const std::string& outage() const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace treekey
