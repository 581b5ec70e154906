// `treekey wireguard` with --wg-peer: keeps one WireGuard peer's preshared key equal to the current
// key. Whenever there is none, the peer has a random key, so that no handshake succeeds.

#include "client/lib/report.hpp"
#include "client/os/signals.hpp"
#include "client/wireguard/commands.hpp"
#include "client/wireguard/interface.hpp"
#include "client/wireguard/preshared_keys.hpp"
#include "client/wireguard/trouble.hpp"
#include "common/config/wireguard_key.hpp"
#include "common/protocol/control.hpp"

namespace treekey::wireguard {
namespace {

constexpr Duration usual_time_without_key = std::chrono::seconds(10);

KeyOptions wireguard_key_options() {
  return {std::string(wireguard_label), 8 * wireguard_key_size};
}

/// One peer of one interface.
class SingleTunnel {
 public:
  SingleTunnel(const std::string& interface, const std::string& wg_peer)
      : interface_(interface), peer_(parse_wireguard_key(wg_peer).value_or("")) {
    if (!peer_.empty()) return;
    reject(R"(--wg-peer needs a WireGuard public key, 32 bytes in base64; "wg show" lists them)");
  }

  /// Makes `key` the peer's preshared key, and says whether that was a change.
  bool install(const Secret& key) {
    // Looking first matters: "wg set" creates a peer that it does not find.
    const Secret in_place = preshared_key();
    const Secret expected = std::exchange(last_set_, Secret(key.bytes()));
    if (in_place == key) return false;
    if (!expected.empty() && in_place != expected) overwrites_.count(BootClock::now());
    interface_.wg("set", {"peer", peer_, "preshared-key", "/dev/stdin"},
                  encode_for_wg(key).bytes());
    if (preshared_key() != key) {
      fail(ErrorCode::failed, "{} did not keep the key; stop whatever else sets it",
           interface_.name());
    }
    return true;
  }

  [[nodiscard]] bool is_often_overwritten() const {
    return overwrites_.is_frequent(BootClock::now());
  }

 private:
  /// Empty if the peer has none.
  [[nodiscard]] Secret preshared_key() const {
    const WipedVector<char> lines = interface_.wg("show", {"preshared-keys"});
    const std::string start = peer_ + '\t';
    const std::size_t found = view(lines).find(start);
    if (found == std::string_view::npos) {
      reject(R"({0} has no peer with the key given to --wg-peer; "wg show {0} peers" lists them)",
             interface_.name());
    }
    const std::string_view rest = view(lines).substr(found + start.size());
    return from_base64(rest.substr(0, rest.find('\n'))).value_or(Secret());
  }

  Interface interface_;
  std::string peer_;
  Secret last_set_;
  OverwriteCounter overwrites_;
};

/// Warns of what makes the tunnel fail or weak, although the command itself works.
class Warnings {
 public:
  explicit Warnings(ClientOptions client) : client_(std::move(client)) { client_.timeout = {}; }

  void check(const std::optional<Key>& key, const SingleTunnel& tunnel) {
    if (key) had_key_at_ = BootClock::now();
    const bool is_overdue = BootClock::now() - had_key_at_ >= usual_time_without_key;
    no_key_.report(
        is_overdue
            ? R"(there has been no key for 10s, so no handshake succeeds; "sudo treekey status" shows why)"
            : "",
        "");
    overwritten_.report(tunnel.is_often_overwritten() ? OverwriteCounter::warning : "", "");
    if (key && std::exchange(checked_id_, key->id) != key->id) check_post_quantum(*key);
  }

 private:
  void check_post_quantum(const Key& key) {
    try {
      const bool is_weak = lacks_post_quantum(client_, key, wireguard_key_options());
      weak_.report(
          is_weak
              ? R"(the link is not post-quantum, so neither is the tunnel; "sudo treekey status" has the remedy)"
              : "",
          "");
    } catch (const Error&) {
      return;  // the next key is checked again
    }
  }

  ClientOptions client_;
  Time had_key_at_ = BootClock::now();
  std::string checked_id_;
  Trouble no_key_{"there is a key again"};
  Trouble weak_{"the link is post-quantum now"};
  Trouble overwritten_{"the preshared key is no longer being overwritten"};
};

/// Runs until a signal. The interface and the daemon may both come and go meanwhile.
void follow(Watcher& watcher, SingleTunnel& tunnel, const Secret& random_key, Warnings warnings) {
  Trouble daemon("the daemon is back");
  Trouble interface("the WireGuard peer is back");
  while (!stop_requested()) {
    const std::optional<Key>& key = watcher.key();
    try {
      if (tunnel.install(key ? key->secret : random_key)) {
        log::write(log::Level::info, key ? "set the key " + key->id
                                         : "there is no current key, so a random one is set");
      }
      interface.report("");
    } catch (const Error& error) {
      interface.report(error.what());
    }
    warnings.check(key, tunnel);
    watcher.wait(check_interval);
    daemon.report(watcher.outage());
  }
}

/// Waits for the daemon's first answer, which may be that there is no key.
void reach(Watcher& watcher, Duration timeout) {
  const Time deadline = BootClock::now() + timeout;
  watcher.wait({});
  while (!watcher.outage().empty() && !stop_requested()) {
    if (BootClock::now() >= deadline) throw Error(ErrorCode::unreachable, watcher.outage());
    watcher.wait(check_interval);
  }
}

}  // namespace

void serve_one_peer(const Options& options, const std::string& peer, const std::string& wg_peer) {
  SingleTunnel tunnel(options.interface, wg_peer);
  const Secret random_key = make_closing_key();
  catch_stop_signals();
  tunnel.install(random_key);

  // Nobody would retire a key left behind, so every way out closes the tunnel.
  const auto close_tunnel = [&] {
    try {
      tunnel.install(random_key);
      log::write(log::Level::info, "stopping, with a random key set");
    } catch (const Error& error) {
      log::say(log::Level::info, "stopping, but no random key could be set: {}", error.what());
    }
  };
  {
    const Guardian guardian(close_tunnel);
    try {
      Warnings warnings(options.client);
      Watcher watcher(options.client, peer, wireguard_key_options());
      reach(watcher, options.client.timeout);
      follow(watcher, tunnel, random_key, std::move(warnings));
    } catch (const std::exception&) {
      close_tunnel();
      throw;
    }
    close_tunnel();
  }
  obey_stop_signal();
}

}  // namespace treekey::wireguard
