#include "daemon/daemon.hpp"

#include <sys/resource.h>

#include <csignal>

#include "common/util/text.hpp"
#include "daemon/net/network.hpp"
#include "daemon/runtime_folder.hpp"
#include "daemon/service_manager.hpp"
#include "daemon/store/store.hpp"

namespace treekey {
namespace {

using log::Level;

/// Raises the limit on open files as far as it goes, and gives strangers at most a quarter of it.
std::size_t handshake_limit() {
  rlimit files{};
  getrlimit(RLIMIT_NOFILE, &files);
  files.rlim_cur = files.rlim_max;
  setrlimit(RLIMIT_NOFILE, &files);
  return std::clamp<std::size_t>(files.rlim_max / 4, 2, Gate::max_in_all);
}

/// Connects the engine to sockets, signals and the clock. It decides nothing.
class Daemon final : private Io {
 public:
  Daemon(Path config_file, Config config)
      : config_file_(std::move(config_file)),
        listen_(config.listen),
        identity_(std::move(config.identity.value())),
        folder_(config.runtime_dir),
        store_(folder_.store_file(), read_boot_id()),
        engine_(*this, random_, store_, identity_.public_key(), std::move(config.peers)),
        network_(loop_, engine_, identity_, handshake_limit(), [this] { flush_soon(); }) {}

  void run() {
    for (const int number : {SIGTERM, SIGINT}) loop_.on_signal(number, [this] { loop_.stop(); });
    loop_.on_signal(SIGHUP, [this] { reload(); });
    std::string addresses;
    for (Descriptor& listener : listen_tcp(listen_)) {
      addresses += " " + to_string(local_address(listener));
      network_.listen(std::move(listener));
    }
    loop_.accept(
        listen_unix(folder_.control_socket()),
        [this](Descriptor socket, const Endpoint&) { open_client(std::move(socket)); },
        [this](int cause) { return network_.make_room(cause); });

    announce(addresses);
    tick();
    service_.ready();
    loop_.run();
    service_.stopping();
    log::say(Level::info, "stopped");
  }

 private:
  void announce(const std::string& addresses) const {
    log::say(Level::info, "treekeyd " TREEKEY_VERSION " is ready as {}, {}",
             to_string(identity_.public_key()),
             addresses.empty() ? "dialling only" : "listening on" + addresses);
    if (!network_.tls().offers_ml_kem()) {
      log::say(Level::info,
               "this OpenSSL has no ML-KEM, so a link is post-quantum only with a PSK");
    }
    if (!folder_.in_memory()) {
      log::say(Level::warning,
               "runtime_dir {} is on a disk, so keys are written there; a tmpfs avoids that",
               printable(folder_.path().string()));
    }
  }

  void tick() {
    network_.tick();
    engine_.tick();
    engine_.flush();
    service_.tick(engine_.summary());
    const Time others = std::min(network_.due(), service_.due());
    tick_at(std::min(engine_.next_tick(), std::max(others, now() + Engine::tick_interval)));
  }

  void tick_at(Time time) {
    alarm_ = time;
    loop_.set_alarm(time - now(), [this] { tick(); });
  }

  void flush() {
    engine_.flush();
    if (engine_.next_tick() < alarm_) tick_at(engine_.next_tick());
  }

  void reload() {
    try {
      engine_.reload();
    } catch (const Error&) {
      return;  // reread_config() has logged it
    }
    flush_soon();
  }

  /// Events that are ready together share one commit and one write.
  void flush_soon() {
    if (std::exchange(flush_due_, true)) return;
    loop_.soon([this] {
      flush_due_ = false;
      flush();
    });
  }

  void open_client(Descriptor socket) {
    const ClientId id{++last_client_};
    const auto received = [this, id](ByteView bytes) {
      // A claim that its client gave up on would reserve keys that nobody gets.
      if (clients_.at(id).abandoned()) return false;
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
    };
    clients_.try_emplace(id, loop_.context(), std::move(socket),
                         Stream::Handlers{received, drained, ended});
    engine_.client_opened(id);
  }

  Time now() override { return BootClock::now(); }
  void dial(const PeerConfig& peer) override { network_.dial(peer); }
  void cancel_dial(const std::string& peer) override { network_.cancel_dial(peer); }
  void send(LinkId link, ByteView bytes) override { network_.send(link, bytes); }
  void close(LinkId link) override { network_.close(link); }
  void send(ClientId client, ByteView bytes) override { clients_.at(client).send(bytes); }
  void close(ClientId client) override { clients_.extract(client).mapped().close(); }

  PeerConfigs reread_config() override {
    try {
      Config config = load_config(config_file_);
      const auto require_same = [&](bool same, std::string_view setting) {
        if (same) return;
        reject("{}: {} has changed, which takes a restart of treekeyd; nothing was reloaded",
               printable(config_file_.string()), setting);
      };
      require_same(config.listen == listen_, "listen");
      require_same(config.identity.value().public_key() == identity_.public_key(), "the identity");
      require_same(config.runtime_dir == folder_.path(), "runtime_dir");
      log::say(Level::info, "reloaded the configuration");
      return std::move(config.peers);
    } catch (const Error& error) {
      log::say(Level::error, "keeping the running configuration: {}", error.what());
      throw;
    }
  }

  Path config_file_;
  std::vector<Address> listen_;
  Identity identity_;
  RuntimeFolder folder_;
  Store store_;
  SystemRandom random_;
  Loop loop_;
  Engine engine_;
  Network network_;
  ServiceManager service_;
  std::map<ClientId, Stream> clients_;
  std::uint64_t last_client_ = 0;
  bool flush_due_ = false;
  Time alarm_;
};

}  // namespace

void run_daemon(const Path& config_file) { Daemon(config_file, load_config(config_file)).run(); }

}  // namespace treekey
