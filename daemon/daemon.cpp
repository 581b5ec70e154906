#include "daemon/daemon.hpp"

#include "common/config/state_folder.hpp"
#include "common/net/signals.hpp"
#include "common/net/sockets.hpp"
#include "common/util/text.hpp"
#include "daemon/config_reader.hpp"
#include "daemon/control_socket.hpp"
#include "daemon/local_users.hpp"
#include "daemon/net/network.hpp"
#include "daemon/runtime_folder.hpp"
#include "daemon/service_manager.hpp"
#include "daemon/store/store.hpp"

namespace treekey {
namespace {

using log::Level;

void log_problems(const Config& config) {
  for (const SkippedFile& file : config.skipped) {
    log::say(Level::error,
             R"(starting without {}, whose peers keep their stored keys; fix it and run )"
             R"("treekey reload": {})",
             printable(file.path.string()), file.error);
  }
  for (const std::string& warning : config.warnings) log::write(Level::warning, warning);
}

/// Leaves the identity in `config` too, for TLS.
LiveConfig take_live_part(Config& config) {
  const Identity& identity = config.identity.value();
  OwnIdentity own{
      .key = identity.public_key(),
      .present = std::make_shared<const Identity>(Secret(identity.private_key().bytes())),
      .is_managed = has_managed_identity(config)};
  if (config.next_identity) {
    own.next = std::make_shared<const Identity>(std::move(*config.next_identity));
  }
  return {std::move(own), std::move(config.peers), std::move(config.access),
          std::move(config.skipped)};
}

StateFolder claim_state_folder(const Path& path) {
  StateFolder folder(path);
  folder.claim();
  return folder;
}

/// Connects the engine to sockets, signals and the clock. It decides nothing.
class Daemon final : private Io {
 public:
  Daemon(const ConfigSnapshot& snapshot, Config config)
      : snapshot_(snapshot),
        listen_(config.listen),
        state_folder_(claim_state_folder(config.state_dir)),
        folder_(config.runtime_dir, boot_id_),
        store_(folder_.store_file(), boot_id_, folder_.store_looks_older(),
               [this] { folder_.reclaim(); }),
        engine_(*this, random_, store_, state_folder_,
                {geteuid(), std::min(Engine::shared_client_limit, raise_descriptor_limit() / 3),
                 config.listen},
                take_live_part(config)),
        network_(context_, engine_, config.identity.value(), [this] { flush_soon(); }),
        reader_(snapshot.main_file(), [this] { asio::post(context_, [this] { end_reload(); }); }) {
    folder_.record_boot();
    state_folder_.finish_interrupted_writes();
  }

  void run() {
    std::string addresses;
    for (const Address& bound : network_.listen(listen_)) addresses += " " + to_string(bound);
    listen_for_clients();

    announce(addresses);
    // Until now, a command that changed a peer found no socket on which to ask for a reload.
    // `invite` and `join` write the peer's state a moment after its table.
    if (is_config_outdated() || engine_.lacks_state_of_invitation()) engine_.reload();
    tick();
    service_.ready();
    context_.run();
    service_.stopping();
    drop_clients();
    store_.keep_in_place();
    log::say(Level::info, "stopped");
  }

 private:
  void announce(const std::string& addresses) const {
    log::say(Level::info, "treekeyd " TREEKEY_VERSION " is ready as {}, {}",
             to_string(engine_.identity().key),
             addresses.empty() ? "dialling only" : "listening on" + addresses);
    if (!network_.tls().offers_ml_kem()) {
      log::say(Level::info,
               "this OpenSSL has no ML-KEM, so a link is post-quantum only with a PSK");
    }
    if (state_folder_.is_closed()) {
      log::say(
          Level::warning,
          "state_dir {} is closed to this user, is no folder, or belongs to another daemon, so the "
          "configured credentials count, and none can change; give this daemon a folder of its "
          "own, and reload",
          printable(state_folder_.path().string()));
    }
    if (!folder_.in_memory()) {
      log::say(Level::warning,
               "runtime_dir {} is on a disk, so keys are written there; a tmpfs avoids that",
               printable(folder_.path().string()));
    }
  }

  void listen_for_clients() {
    control_.emplace(context_, folder_.control_socket(),
                     ControlSocket::Handlers{std::bind_front(&Daemon::open_client, this),
                                             std::bind_front(&Network::make_room, &network_)});
  }

  /// Makes again whatever has been deleted from runtime_dir, or throws and so stops the daemon.
  void keep_files_in_place() {
    store_.keep_in_place();
    try {
      folder_.reclaim();
    } catch (const Error&) {
      // A second daemon may hold the new lock for the moment in which it finds the store in use.
      if (!control_->is_gone()) return;
      throw;
    }
    if (!control_->is_gone()) return;
    listen_for_clients();
    log::say(Level::warning, "the socket {} was deleted or replaced, so it has been made again",
             printable(folder_.control_socket().string()));
  }

  void tick() {
    engine_.tick();
    engine_.flush();
    keep_files_in_place();
    service_.tick(engine_.summary());
    tick_at(std::min(engine_.next_tick(), std::max(service_.due(), now() + Engine::tick_interval)));
  }

  void tick_at(Time time) {
    alarm_ = time;
    timer_.expires_after(time - now());
    timer_.async_wait([this](const SocketError& replaced) {
      if (!replaced) tick();
    });
  }

  void flush() {
    engine_.flush();
    if (engine_.next_tick() < alarm_) tick_at(engine_.next_tick());
  }

  void end_reload() {
    auto [snapshot, result] = reader_.take_reading();
    snapshot_ = std::move(snapshot);
    if (const Error* error = std::get_if<Error>(&result)) {
      engine_.config_refused(*error);
    } else {
      apply(std::move(std::get<Config>(result)));
    }
    flush();
  }

  /// The first setting that differs and that a reload cannot change, or nothing. The next identity
  /// in the place of the identity is a switch, which a reload does make.
  [[nodiscard]] std::string_view needs_restart(const Config& config) const {
    const PublicKey& key = config.identity.value().public_key();
    if (config.listen != listen_) return "listen";
    if (key != engine_.identity().key && key != engine_.identity().next_key())
      return "the identity";
    if (config.runtime_dir != folder_.path()) return "runtime_dir";
    return config.state_dir != state_folder_.path() ? "state_dir" : "";
  }

  void apply(Config config) {
    const std::string_view fixed = needs_restart(config);
    if (!fixed.empty()) {
      return engine_.config_refused(
          {ErrorCode::invalid,
           fmt::format(
               "{}: {} has changed, which takes a restart of treekeyd; nothing was reloaded",
               printable(reader_.file().string()), fixed)});
    }
    log_problems(config);
    network_.dialler().forget_all_but(config.peers);
    state_folder_.claim();
    const Identity& identity = config.identity.value();
    if (identity.public_key() != engine_.identity().key) network_.present(identity);
    engine_.config_read(take_live_part(config));
  }

  /// Events that are ready together share one commit and one write.
  void flush_soon() {
    if (std::exchange(flush_due_, true)) return;
    asio::post(context_, [this] {
      flush_due_ = false;
      flush();
    });
  }

  void open_client(Stream::Socket socket, uid_t user, std::vector<gid_t> groups) {
    const ClientId id{++last_client_};
    const auto received = [this, id](ByteView bytes) {
      // Closing the connection cancels a request, even a request that has not been read yet. A
      // claim would otherwise use up keys that nobody gets.
      if (clients_.at(id).hung_up()) return false;
      engine_.client_received(id, bytes);
      flush();  // a client is waiting on it
      return false;
    };
    const auto drained = [this, id] {
      if (engine_.client_drained(id)) flush_soon();
    };
    const auto ended = [this, id](const std::string& /*cause*/) {
      engine_.client_closed(id);
      clients_.erase(id);
      flush_soon();  // a claim that it left unfinished is released
    };
    clients_.try_emplace(id, std::move(socket), Stream::Handlers{received, drained, ended});
    engine_.client_opened(id, identify(user, std::move(groups)));
  }

  /// Ends their requests as a hang-up would, so that unfinished claims are released.
  void drop_clients() {
    for (const auto& [id, stream] : clients_) engine_.client_closed(id);
    clients_.clear();
    engine_.flush();
  }

  Time now() override { return BootClock::now(); }
  WallTime wall_time() override { return wall_time_now(); }
  void dial(const PeerConfig& peer, const DialOptions& options) override {
    network_.dialler().dial(peer, options);
  }
  void cancel_dial(const std::string& peer) override { network_.dialler().cancel(peer); }
  void send(LinkId link, ByteView bytes) override { network_.send(link, bytes); }
  void close(LinkId link) override { network_.close(link); }
  bool send(ClientId client, ByteView bytes) override { return clients_.at(client).send(bytes); }
  void close(ClientId client) override { clients_.extract(client).mapped().close(); }
  Caller identify(uid_t user, std::vector<gid_t> groups) override {
    return users_.identify(user, std::move(groups));
  }
  void read_config() override { reader_.start(); }
  bool is_config_outdated() override { return snapshot_.is_outdated(); }

  ConfigSnapshot snapshot_;  // from just before the latest read
  std::vector<Address> listen_;
  StateFolder state_folder_;
  std::string boot_id_ = read_boot_id();
  RuntimeFolder folder_;
  Store store_;
  SystemRandom random_;
  asio::io_context context_{1};
  ServerSignals signals_{context_, [this] { engine_.reload(); }, [this] { context_.stop(); }};
  asio::steady_timer timer_{context_};
  Engine engine_;
  Network network_;
  ConfigReader reader_;
  LocalUsers users_;
  std::optional<ControlSocket> control_;
  ServiceManager service_;
  std::map<ClientId, Stream> clients_;
  std::uint64_t last_client_ = 0;
  bool flush_due_ = false;
  Time alarm_;
};

}  // namespace

void run_daemon(const ConfigSnapshot& snapshot, Config config) {
  log_problems(config);
  Daemon daemon(snapshot, std::move(config));
  daemon.run();
}

}  // namespace treekey
