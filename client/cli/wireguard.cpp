// `treekey wireguard`: keeps a WireGuard peer's preshared key equal to the current key. Whenever
// there is none, the peer has a random key, so that no handshake succeeds.

#include <net/if.h>

#include <algorithm>

#include "client/cli/output.hpp"
#include "client/cli/process.hpp"
#include "client/cli/signals.hpp"
#include "common/crypto/random.hpp"
#include "common/util/encoding.hpp"
#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey::cli {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t wg_key_size = 32;
constexpr Duration wg_time_limit = 3s;
/// How soon a signal is noticed, or a key that a reload of the interface has cleared.
constexpr std::chrono::milliseconds check_interval = 500ms;

std::string checked_interface(const std::string& name) {
  if (name.empty()) reject("--interface is missing; name the WireGuard interface, like wg0");
  // "wg show" gives these two words a meaning of their own.
  if (name == "all" || name == "interfaces" || name.size() >= IFNAMSIZ || printable(name) != name) {
    reject(R"(--interface {} cannot name one; "wg show interfaces" lists them)", quote(name));
  }
  return name;
}

/// In the form that wg prints. A bad value is not repeated, since it may be a private key.
std::string checked_public_key(const std::string& text) {
  const std::optional<Secret> key = from_base64(trim(text));
  if (!key || key->size() != wg_key_size) {
    reject(R"(--wg-peer needs a WireGuard public key, 32 bytes in base64; "wg show" lists them)");
  }
  return to_base64(key->bytes());
}

/// One peer of one interface, reached through the wg command.
class Tunnel {
 public:
  explicit Tunnel(const Arguments& arguments)
      : interface_(checked_interface(arguments.interface)),
        peer_(checked_public_key(arguments.wg_peer)) {}

  /// Makes `key` the peer's preshared key, and says whether that was a change.
  bool hold(const Secret& key) const {
    // Looking first matters: "wg set" creates a peer that it does not find.
    if (preshared_key() == key) return false;
    std::string encoded = to_base64(key.bytes());
    const Secret input(as_bytes(encoded));
    wipe(encoded);
    wg({"wg", "set", interface_, "peer", peer_, "preshared-key", "/dev/stdin"}, input.bytes());
    if (preshared_key() != key) {
      fail(ErrorCode::failed, "{} did not keep the key; stop whatever else sets it", interface_);
    }
    return true;
  }

 private:
  /// Empty if the peer has none.
  [[nodiscard]] Secret preshared_key() const {
    const WipedVector<char> lines = wg({"wg", "show", interface_, "preshared-keys"}, {});
    const std::string start = peer_ + '\t';
    const std::size_t found = view(lines).find(start);
    if (found == std::string_view::npos) {
      reject(R"({0} has no peer with the key given to --wg-peer; "wg show {0} peers" lists them)",
             interface_);
    }
    const std::string_view rest = view(lines).substr(found + start.size());
    return from_base64(rest.substr(0, rest.find('\n'))).value_or(Secret());
  }

  WipedVector<char> wg(const std::vector<std::string>& command, ByteView input) const {
    try {
      return output_of(command, input, wg_time_limit);
    } catch (const Error& error) {
      fail(error.code(), "{}; this needs wireguard-tools, the interface {}, and CAP_NET_ADMIN",
           error.what(), interface_);
    }
  }

  std::string interface_;
  std::string peer_;
};

/// Tells of a trouble when it starts or changes, and when it ends.
class Trouble {
 public:
  explicit Trouble(std::string_view all_clear) : all_clear_(all_clear) {}

  void report(const std::string& now) {
    if (now == std::exchange(last_, now)) return;
    note(now.empty() ? std::string(all_clear_) : now + " (trying again)");
  }

 private:
  std::string_view all_clear_;
  std::string last_;
};

/// Runs until a signal. The interface and the daemon may both come and go meanwhile.
void follow(Watcher& watcher, const Tunnel& tunnel, const Secret& random_key) {
  Trouble daemon("the daemon is back");
  Trouble interface("the WireGuard peer is back");
  while (!stop_requested()) {
    const std::optional<Key>& key = watcher.key();
    try {
      if (tunnel.hold(key ? key->secret : random_key)) {
        note(key ? "set the key " + key->id : "there is no current key, so a random one is set");
      }
      interface.report("");
    } catch (const Error& error) {
      interface.report(error.what());
    }
    watcher.wait(check_interval);
    daemon.report(watcher.outage());
  }
}

/// Waits for the daemon's first answer, which may be that there is no key.
void reach(Watcher& watcher, Duration timeout) {
  const Time deadline = BootClock::now() + timeout;
  watcher.wait(0ms);
  while (!watcher.outage().empty() && !stop_requested()) {
    if (BootClock::now() >= deadline) throw Error(ErrorCode::unreachable, watcher.outage());
    watcher.wait(check_interval);
  }
}

}  // namespace

void wireguard(const Arguments& arguments) {
  const Tunnel tunnel(arguments);
  Secret random_key(wg_key_size);
  SystemRandom().fill_secret(random_key.writable());
  catch_stop_signals();
  tunnel.hold(random_key);

  // Nobody would retire a key left behind, so every way out closes the tunnel.
  const auto close_tunnel = [&] {
    try {
      tunnel.hold(random_key);
      note("stopping, with a random key set");
    } catch (const Error& error) {
      note(fmt::format("stopping, but no random key could be set: {}", error.what()));
    }
  };
  {
    const Guardian guardian(close_tunnel);
    try {
      Watcher watcher(arguments.client, arguments.peer, {"wireguard", wg_key_size * 8});
      reach(watcher, arguments.client.timeout);
      follow(watcher, tunnel, random_key);
    } catch (const std::exception&) {
      close_tunnel();
      throw;
    }
    close_tunnel();
  }
  obey_stop_signal();
}

}  // namespace treekey::cli
