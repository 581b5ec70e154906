#include "client/etsi/server.hpp"

#include <systemd/sd-daemon.h>

#include <boost/asio/signal_set.hpp>
#include <set>

#include "client/etsi/https_stream.hpp"
#include "client/etsi/service.hpp"
#include "common/crypto/openssl.hpp"
#include "common/net/gate.hpp"
#include "common/net/sockets.hpp"
#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey::etsi {
namespace {

using log::Level;

constexpr std::size_t max_strangers = 256;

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
  Server(const GatewayConfig& config, const TlsContext& tls)
      : config_(config),
        tls_(tls.share()),
        service_(config, context_),
        acceptor_(std::move(listen_tcp(context_, {config.listen}).front())) {}

  void run() {
    asio::signal_set signals(context_, SIGTERM, SIGINT);
    signals.async_wait([this](const SocketError&, int) { stop(); });
    const auto accepted = [this](tcp::socket socket, const tcp::endpoint& from) {
      spawn(context_.get_executor(), serve(++last_id_, std::move(socket), from));
    };
    const auto starved = [this](const SocketError& error) {
      report(error.message());
      return evict(gate_.evict());
    };
    spawn(context_.get_executor(), service_.check_daemon());
    spawn(context_.get_executor(), accept_all(acceptor_, accepted, starved));
    log::say(Level::info, "{} is ready on {}", printable(config_.kme_id),
             to_string(to_address(acceptor_.local_endpoint())));
    sd_notify(0, "READY=1");
    context_.run();
  }

 private:
  /// Ends every read. The loop runs on until the answers that are under way have left.
  void stop() {
    sd_notify(0, "STOPPING=1");
    log::say(Level::info, "stopping");
    acceptor_.close();
    for (const auto& entry : sockets_) {
      ignore_failure([&] { entry.second->shutdown(tcp::socket::shutdown_receive); });
    }
  }

  Task<> serve(Gate::Id id, tcp::socket socket, tcp::endpoint from) {
    if (!acceptor_.is_open()) co_return;
    std::optional<HttpsStream> stream;
    try {
      stream.emplace(std::move(socket), tls_, config_.idle_timeout);
      sockets_[id] = &stream->socket();
      evict(gate_.admit(id, source_of(from)));
      co_await converse(id, *stream);
    } catch (const boost::system::system_error& end) {
      if (stream && end.code().category() == asio::error::get_ssl_category()) {
        handshakes_.write(
            BootClock::now(), Level::warning,
            fmt::format("TLS with {} failed: {}", to_address(from).host,
                        explain_failure(stream->ssl(), static_cast<unsigned>(end.code().value()))));
      }
    } catch (const std::exception& error) {
      report(error.what());
    }
    if (stream) co_await stream->close();
    sockets_.erase(id);
    admitted_.erase(id);
    gate_.release(id);
  }

  Task<> converse(Gate::Id id, HttpsStream& stream) {
    const std::string caller = co_await stream.accept();
    const std::optional<Response> denial = admit(id, caller);
    Calls daemon = service_.make_calls();
    for (bool keep_alive = true; keep_alive;) {
      HttpRequest request;
      std::optional<Response> refused;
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
      Exchange exchange(stream, request, acceptor_);
      co_await service_.answer(daemon, exchange, caller, request);
      keep_alive = exchange.keep_alive();
    }
  }

  /// The answer for a caller who is not served, or nothing.
  std::optional<Response> admit(Gate::Id id, const std::string& caller) {
    if (std::optional<Response> denial = service_.authorize(caller)) return denial;
    if (admitted_.size() < config_.max_connections) {
      admitted_.insert(id);
      gate_.release(id);
      return std::nullopt;
    }
    const std::string message =
        fmt::format("the gateway has {} connections; close some, or raise max_connections",
                    config_.max_connections);
    report(message);
    return refusal(HttpStatus::unavailable, message);
  }

  bool evict(std::optional<Gate::Id> id) {
    if (id) ignore_failure([&] { sockets_.at(*id)->close(); });
    return id.has_value();
  }

  void report(std::string_view cause) {
    troubles_.write(BootClock::now(), Level::warning,
                    fmt::format("cannot serve a connection: {}", cause));
  }

  const GatewayConfig& config_;
  asio::ssl::context tls_;
  asio::io_context context_{1};
  Service service_;
  tcp::acceptor acceptor_;
  Gate gate_{max_strangers, max_strangers};
  Gate::Id last_id_ = 0;
  std::map<Gate::Id, tcp::socket*> sockets_;
  std::set<Gate::Id> admitted_;
  log::Limiter handshakes_;
  log::Limiter troubles_;
};

}  // namespace

void check_daemon(const GatewayConfig& config) {
  asio::io_context context(1);
  Service service(config, context);
  spawn(context.get_executor(), service.check_daemon());
  context.run();
}

void run_gateway(const GatewayConfig& config, const TlsContext& tls) {
  raise_descriptor_limit();  // the usual 1,024 is less than max_connections may need
  Server(config, tls).run();
}

}  // namespace treekey::etsi
