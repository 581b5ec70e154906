#include "daemon/daemon.hpp"

#include <sys/stat.h>

#include <boost/asio/local/stream_protocol.hpp>
#include <boost/asio/signal_set.hpp>

#include "common/net/sockets.hpp"
#include "common/util/text.hpp"
#include "daemon/net/network.hpp"
#include "daemon/runtime_folder.hpp"
#include "daemon/service_manager.hpp"
#include "daemon/store/store.hpp"

namespace treekey {
namespace {

using log::Level;

using UnixSocket = asio::local::stream_protocol;

/// Replaces a stale socket file. The socket's owner and group may connect.
UnixSocket::acceptor listen_unix(asio::io_context& context, const Path& path) {
  const SocketName name(path);
  unlink(path.c_str());
  try {
    UnixSocket::acceptor acceptor(context, UnixSocket());
    acceptor.bind(name.get());
    // Nobody can connect before listen(), so the mode is in place in time, whatever the umask.
    if (chmod(path.c_str(), 0660) != 0) {
      throw boost::system::system_error(errno, boost::system::system_category());
    }
    acceptor.listen();
    return acceptor;
  } catch (const boost::system::system_error& error) {
    fail(ErrorCode::failed, "cannot listen on {}: {}; check runtime_dir", printable(path.string()),
         error.code().message());
  }
}

/// As the kernel recorded it at the connect(), so no later change of process can stand in for it.
std::optional<Caller> caller_of(int socket) {
  ucred peer{};
  socklen_t size = sizeof(peer);
  if (getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &size) != 0) return std::nullopt;
  std::vector<gid_t> groups;
  for (size = 0; getsockopt(socket, SOL_SOCKET, SO_PEERGROUPS, groups.data(), &size) != 0;) {
    if (errno != ERANGE) break;  // before Linux 4.13 there is only the primary group
    groups.resize(size / sizeof(gid_t));
  }
  groups.push_back(peer.gid);
  return Caller{peer.uid, std::move(groups)};
}

/// Connects the engine to sockets, signals and the clock. It decides nothing.
class Daemon final : private Io {
 public:
  Daemon(Path config_file, Config config)
      : config_file_(std::move(config_file)),
        listen_(config.listen),
        identity_(std::move(config.identity.value())),
        folder_(config.runtime_dir),
        store_(folder_.store_file(), boot_id_, folder_.store_looks_older(boot_id_)),
        engine_(*this, random_, store_,
                {identity_.public_key(), geteuid(),
                 std::min(Engine::shared_client_limit, raise_descriptor_limit() / 3)},
                {std::move(config.peers), std::move(config.access)}),
        network_(context_, engine_, identity_, [this] { flush_soon(); }) {
    folder_.record_boot(boot_id_);
  }

  void run() {
    spawn(context_.get_executor(), obey_signals());
    std::string addresses;
    for (const Address& bound : network_.listen(listen_)) addresses += " " + to_string(bound);
    UnixSocket::acceptor control = listen_unix(context_, folder_.control_socket());
    const auto accepted = [this](UnixSocket::socket socket, const UnixSocket::endpoint&) {
      open_client(std::move(socket));
    };
    spawn(context_.get_executor(),
          accept_all(control, accepted, std::bind_front(&Network::make_room, &network_)));

    announce(addresses);
    tick();
    service_.ready();
    context_.run();
    service_.stopping();
    drop_clients();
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
    engine_.tick();
    engine_.flush();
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

  Task<> obey_signals() {
    for (;;) {
      const int number = co_await signals_.async_wait(asio::use_awaitable);
      number == SIGHUP ? reload() : context_.stop();
    }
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
    asio::post(context_, [this] {
      flush_due_ = false;
      flush();
    });
  }

  void open_client(Stream::Socket socket) {
    std::optional<Caller> caller = caller_of(socket.native_handle());
    if (!caller) return;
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
    engine_.client_opened(id, *caller);
  }

  /// Ends their requests as a hang-up would, so that unfinished claims are released.
  void drop_clients() {
    for (const auto& [id, stream] : clients_) engine_.client_closed(id);
    clients_.clear();
    engine_.flush();
  }

  Time now() override { return BootClock::now(); }
  void dial(const PeerConfig& peer, const DialOptions& options) override {
    network_.dialler().dial(peer, options);
  }
  void cancel_dial(const std::string& peer) override { network_.dialler().cancel(peer); }
  void send(LinkId link, ByteView bytes) override { network_.send(link, bytes); }
  void close(LinkId link) override { network_.close(link); }
  bool send(ClientId client, ByteView bytes) override { return clients_.at(client).send(bytes); }
  void close(ClientId client) override { clients_.extract(client).mapped().close(); }

  LiveConfig reread_config() override {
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
      network_.dialler().forget_all_but(config.peers);
      log::say(Level::info, "reloaded the configuration");
      return {std::move(config.peers), std::move(config.access)};
    } catch (const Error& error) {
      log::say(Level::error, "keeping the running configuration: {}", error.what());
      throw;
    }
  }

  Path config_file_;
  std::vector<Address> listen_;
  Identity identity_;
  std::string boot_id_ = read_boot_id();
  RuntimeFolder folder_;
  Store store_;
  SystemRandom random_;
  asio::io_context context_{1};
  asio::signal_set signals_{context_, SIGTERM, SIGINT, SIGHUP};
  asio::steady_timer timer_{context_};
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
