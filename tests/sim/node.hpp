#pragma once

#include <functional>
#include <map>
#include <set>

#include "common/config/pair_state.hpp"
#include "common/protocol/control.hpp"
#include "daemon/engine/engine.hpp"
#include "daemon/store/store.hpp"
#include "tests/sim/state_disk.hpp"
#include "tests/sim/write_limit.hpp"

namespace treekey::testing {

/// A host's identity files, and the credentials in its peer's table.
struct ConfiguredCredentials {
  PublicKey own_key;
  std::shared_ptr<const Identity> identity;  ///< of `own_key`; only a host that joins needs it
  std::shared_ptr<const Identity> next_identity;
  PublicKey peer_key;
  std::string invitation;
  std::optional<PublicKey> next_peer_key;
  Psk psk;
  std::optional<Psk> next_psk;

  void make_next_identity(Random& random);
  void switch_identity();
};

/// A daemon's real engine and store with one peer, and with its world in the hands of a test.
class Node final : public Io {
 public:
  /// Side 0 leads and side 1 follows, until an identity changes.
  Node(int side, Path store_file, const Time& clock, Random& random);

  /// What the next start or reload reads.
  LinkSettings settings{.machine = Settings(2, 4, 2, 100)};
  ConfiguredCredentials credentials;
  StateDisk state;
  bool dials = true;
  std::size_t pool = 0;
  std::string boot_id = "first boot";
  /// How far the time of day is ahead of the time since the first boot.
  Duration wall_clock_offset{};
  /// Whether the next handshakes have ML-KEM.
  bool post_quantum = false;
  AccessRules rules;
  /// Whether the peer's file is broken at the next start.
  bool skips_peer = false;
  /// While this is set, no read of the configuration ends.
  bool reading_hangs = false;
  /// Whether a file has changed since the latest read of the configuration began.
  bool config_is_outdated = false;
  /// Of the next clients.
  Caller caller;
  /// A client that never takes what it is sent.
  std::optional<ClientId> stalled;
  /// Set by limit_writes(), and reset to repair the disk.
  std::optional<WriteLimit> write_limit;

  std::function<void(const DialOptions&)> on_dial = [](const DialOptions&) {};
  std::function<void()> on_cancel_dial = [] {};
  std::function<void(LinkId, ByteView)> on_send = [](LinkId, ByteView) {};
  std::function<void(LinkId)> on_close = [](LinkId) {};
  /// Under a `write_limit` the store may also fail to roll back, and a real daemon then exits.
  std::function<void()> on_exit = [] { throw std::logic_error("the engine has given up"); };

  void start();
  /// As kill -9: whatever has not been flushed is lost.
  void kill();
  void reload();
  /// Ends the read of the configuration that is running, even if `reading_hangs`.
  void end_read();
  void limit_writes(std::uint64_t offset) { write_limit.emplace(store_file_, offset); }
  [[nodiscard]] bool running() const { return engine_.has_value(); }
  Engine& engine() { return engine_.value(); }
  /// Passes all the bytes to the engine, which flushes between its turns but not after the last.
  void receive(LinkId link, ByteView bytes);
  /// Flushes, with clients that read at once.
  void settle();

  WallTime wall_time() override {
    return WallTime(
        std::chrono::floor<std::chrono::seconds>(clock_.time_since_epoch() + wall_clock_offset));
  }
  [[nodiscard]] const Path& store_file() const { return store_file_; }
  [[nodiscard]] int side() const { return side_; }
  [[nodiscard]] std::size_t starts() const { return starts_; }
  /// How often the engine has asked for the time, which all of its work does.
  [[nodiscard]] std::size_t clock_readings() const { return clock_readings_; }
  /// The credentials that the host would have if it started now.
  [[nodiscard]] PairState state_on_disk() const;
  /// With the identities that the two sides start with.
  [[nodiscard]] Handshake handshake(std::uint64_t connection, bool dialled, Time started,
                                    Duration round_trip = {}) const;

  ClientId connect_client();
  /// Sends a request on a new connection.
  ClientId ask(const v1::Request& request);
  /// The frames that have come for a client since the last call.
  std::vector<v1::Reply> take_replies(ClientId client);
  void hang_up(ClientId client);
  /// For a request that is answered at once, in one frame.
  v1::Reply call(const v1::Request& request);
  v1::PeerReport report();

 private:
  static PublicKey key_of(int side);

  void flush();

  Time now() override {
    ++clock_readings_;
    return clock_;
  }
  void dial(const PeerConfig& /*peer*/, const DialOptions& options) override { on_dial(options); }
  void cancel_dial(const std::string& /*peer*/) override { on_cancel_dial(); }
  void send(LinkId link, ByteView bytes) override { on_send(link, bytes); }
  void close(LinkId link) override { on_close(link); }
  bool send(ClientId client, ByteView bytes) override;
  void close(ClientId /*client*/) override {}
  Caller identify(uid_t user, std::vector<gid_t> groups) override {
    return {.user = user, .groups = std::move(groups)};
  }
  void read_config() override { config_being_read_ = config(); }
  bool is_config_outdated() override { return config_is_outdated; }
  [[nodiscard]] PeerConfig peer_config() const;
  [[nodiscard]] LiveConfig config() const;

  int side_;
  Path store_file_;
  const Time& clock_;
  Random& random_;
  std::optional<Store> store_;
  std::optional<Engine> engine_;
  std::optional<LiveConfig> config_being_read_;
  std::size_t starts_ = 0;
  std::size_t clock_readings_ = 0;
  std::uint64_t last_client_ = 0;
  std::map<ClientId, std::vector<v1::Reply>> replies_;
  std::set<ClientId> undrained_;
};

/// The invariant of a change: whether the two could make a link if both rebooted now.
bool have_credentials_in_common(const Node& first, const Node& second);

/// Cuts whole frames apart, each with its header.
std::vector<std::string> split_frames(ByteView bytes);

v1::Request get_request(const std::string& id = "", Duration timeout = {});
v1::Request new_request(std::uint32_t count, const std::string& label = "");
v1::Request claim_request(const std::string& id, std::uint8_t token, const std::string& label = "");
v1::Request acknowledge_request(const std::string& id, std::uint8_t token);
v1::Request rotate_request();
v1::Request renew_psk_request();

/// A PSK that the seed stands for.
Psk test_psk(std::uint64_t seed);

}  // namespace treekey::testing
