#include "client/etsi/server.hpp"

#include <systemd/sd-daemon.h>

#include "client/etsi/https_stream.hpp"
#include "client/etsi/reload_socket.hpp"
#include "client/etsi/service.hpp"
#include "common/crypto/openssl.hpp"
#include "common/net/gate.hpp"
#include "common/net/signals.hpp"
#include "common/net/sockets.hpp"
#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey::etsi {
namespace {

using log::Level;

constexpr std::size_t max_strangers = 256;
/// How soon a step of the clock, or a suspend, shows in what is logged about certificates.
constexpr std::chrono::seconds date_check_interval(60);

/// One request on a connection, and how its response is to be sent.
class Exchange : public Requester {
 public:
  Exchange(HttpsStream& stream, const HttpRequest& request, const tcp::acceptor& acceptor)
      : stream_(stream), request_(request), acceptor_(acceptor) {}

  Task<> check_connected() override { return stream_.check_connected(); }
  Task<> confirm_connected() override { return stream_.confirm_connected(); }
  Task<> respond(const Response& response) override {
    keep_alive_ = request_.keep_alive && acceptor_.is_open();
    return stream_.write(format_response(response, keep_alive_, request_.method != "HEAD"));
  }

  /// Whether the response invited another request.
  [[nodiscard]] bool keep_alive() const { return keep_alive_; }

 private:
  HttpsStream& stream_;
  const HttpRequest& request_;
  const tcp::acceptor& acceptor_;
  bool keep_alive_ = false;
};

/// Each connection is one coroutine. Callers who have yet to prove themselves an SAE are counted
/// apart, so they can never take an SAE's place.
class Server {
 public:
  Server(const SettingsSource& source, const Path& reload_socket)
      : settings_(source),
        tls_(settings_.tls().share()),
        service_(config(), context_),
        acceptor_(std::move(listen_tcp(context_, {config().listen}).front())) {
    if (reload_socket.empty()) return;
    reload_socket_.emplace(context_, reload_socket, std::bind_front(&Server::reload, this));
  }

  void run() {
    const auto accepted = [this](tcp::socket socket, const tcp::endpoint& from) {
      spawn(context_.get_executor(), serve(++last_id_, std::move(socket), from));
    };
    const auto starved = [this](const SocketError& error) {
      report(error.message());
      return evict(gate_.evict());
    };
    settings_.log_date_problems();
    spawn(context_.get_executor(), watch_dates());
    spawn(context_.get_executor(), service_.check_daemon());
    spawn(context_.get_executor(), accept_all(acceptor_, accepted, starved));
    log::say(Level::info, "{} is ready on {}", printable(config().kme_id),
             to_string(to_address(acceptor_.local_endpoint())));
    sd_notify(0, "READY=1");
    context_.run();
  }

 private:
  /// A connection that counts against max_connections.
  struct Admitted {
    std::string sae;
    HttpsStream* stream;
  };

  [[nodiscard]] const GatewayConfig& config() const { return settings_.config(); }

  void reload_at_signal() {
    try {
      reload(std::nullopt);
    } catch (const Error&) {
      return;  // reload() has logged it
    }
  }

  void reload(std::optional<FreshCredential> credential) {
    try {
      settings_.reload(std::move(credential));
    } catch (const Error& error) {
      log::say(Level::error, "keeping the running configuration: {}", error.what());
      throw;
    }
    tls_ = asio::ssl::context(settings_.tls().share());
    ++reloads_;
    std::erase_if(admitted_, [this](const auto& entry) { return !review(entry.second); });
    settings_.log_date_problems();
    date_timer_.cancel();
    spawn(context_.get_executor(), service_.check_daemon());
    log::say(Level::info, "reloaded the configuration");
  }

  /// Whether the settings still admit this connection. If not, it is cut off.
  bool review(const Admitted& connection) {
    try {
      if (!config().local_saes.contains(connection.sae)) reject("it is not in local_saes");
      connection.stream->verify_again(settings_.tls());
      return true;
    } catch (const Error& error) {
      const std::string line =
          fmt::format("closed a connection of SAE {}: {}", quote(connection.sae), error.what());
      troubles_.write(BootClock::now(), line, Level::warning, line);
      connection.stream->cut_off();
      return false;
    }
  }

  Task<> watch_dates() {
    while (acceptor_.is_open()) {
      const Date now = current_date();
      settings_.log_date_problems();
      date_timer_.expires_after(
          std::min(settings_.tls().next_date_change(now) - now, date_check_interval));
      SocketError cancelled;
      co_await date_timer_.async_wait(into(cancelled));
    }
  }

  /// Ends every read. The loop runs on until the answers that are under way have left.
  void stop() {
    sd_notify(0, "STOPPING=1");
    log::say(Level::info, "stopping");
    acceptor_.close();
    date_timer_.cancel();
    if (reload_socket_) reload_socket_->close();
    for (const auto& entry : sockets_) {
      ignore_failure([&] { entry.second->shutdown(tcp::socket::shutdown_receive); });
    }
  }

  Task<> serve(Gate::Id id, tcp::socket socket, tcp::endpoint from) {
    if (!acceptor_.is_open()) co_return;
    std::optional<HttpsStream> stream;
    try {
      stream.emplace(std::move(socket), tls_, config().idle_timeout);
      sockets_[id] = &stream->socket();
      evict(gate_.admit(id, source_of(from)));
      co_await converse(id, *stream);
    } catch (const boost::system::system_error& end) {
      if (stream) report_tls_failure(from, stream->explain(end.code()));
    } catch (const std::exception& error) {
      report(error.what());
    }
    if (stream) co_await stream->close();
    sockets_.erase(id);
    admitted_.erase(id);
    gate_.release(id);
  }

  Task<> converse(Gate::Id id, HttpsStream& stream) {
    std::uint64_t reloads_seen = reloads_;
    const std::string caller = co_await stream.accept();
    // A handshake that spans a reload has checked the client against the former CAs.
    if (reloads_seen != reloads_) stream.verify_again(settings_.tls());
    const std::optional<Response> denial = admit(id, {caller, &stream});
    std::optional<Calls> daemon;
    for (bool keep_alive = true; keep_alive;) {
      HttpRequest request;
      std::optional<Response> refused;
      stream.set_idle_timeout(config().idle_timeout);
      try {
        request = co_await stream.read();
      } catch (const Error& error) {
        refused = service_.refuse(caller, error.what());
      }
      if (refused || denial) {
        const bool with_body = request.method != "HEAD";
        co_await stream.write(format_response(refused ? *refused : *denial, false, with_body));
        break;
      }
      if (std::exchange(reloads_seen, reloads_) != reloads_ || !daemon) {
        daemon.emplace(service_.client_options());
      }
      Exchange exchange(stream, request, acceptor_);
      co_await service_.answer(*daemon, exchange, caller, request);
      keep_alive = exchange.keep_alive();
    }
  }

  /// The answer for a caller who is not served, or nothing.
  std::optional<Response> admit(Gate::Id id, const Admitted& connection) {
    if (std::optional<Response> denial = service_.authorize(connection.sae)) return denial;
    if (admitted_.size() < config().max_connections) {
      admitted_.emplace(id, connection);
      gate_.release(id);
      return std::nullopt;
    }
    const std::string message =
        fmt::format("the gateway has {} connections; close some, or raise max_connections",
                    config().max_connections);
    report(message);
    return refusal(HttpStatus::unavailable, message);
  }

  bool evict(std::optional<Gate::Id> id) {
    if (id) ignore_failure([&] { sockets_.at(*id)->close(); });
    return id.has_value();
  }

  void report(std::string_view cause) {
    troubles_.write(BootClock::now(), cause, Level::warning,
                    fmt::format("cannot serve a connection: {}", cause));
  }

  void report_tls_failure(const tcp::endpoint& from, std::string_view cause) {
    if (cause.empty()) return;
    tls_failures_.write(BootClock::now(), cause, Level::warning,
                        fmt::format("TLS with {} failed: {}", to_address(from).host, cause));
  }

  Settings settings_;
  std::uint64_t reloads_ = 0;
  asio::ssl::context tls_;
  asio::io_context context_{1};
  ServerSignals signals_{context_, [this] { reload_at_signal(); }, [this] { stop(); }};
  asio::steady_timer date_timer_{context_};
  Service service_;
  tcp::acceptor acceptor_;
  std::optional<ReloadSocket> reload_socket_;
  Gate gate_{max_strangers, max_strangers};
  Gate::Id last_id_ = 0;
  std::map<Gate::Id, tcp::socket*> sockets_;
  std::map<Gate::Id, Admitted> admitted_;
  log::Limiters tls_failures_;
  log::Limiters troubles_;
};

}  // namespace

void check_daemon(const GatewayConfig& config) {
  asio::io_context context(1);
  Service service(config, context);
  spawn(context.get_executor(), service.check_daemon());
  context.run();
}

void run_gateway(const SettingsSource& source, const Path& reload_socket) {
  ServerSignals::hold_sighup();
  raise_descriptor_limit();  // the usual 1,024 is less than max_connections may need
  Server(source, reload_socket).run();
}

}  // namespace treekey::etsi
