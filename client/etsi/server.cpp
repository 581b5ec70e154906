#include "client/etsi/server.hpp"

#include <systemd/sd-daemon.h>

#include <boost/asio/signal_set.hpp>
#include <boost/asio/ssl/stream.hpp>
#include <boost/asio/write.hpp>
#include <set>

#include "client/etsi/service.hpp"
#include "common/crypto/openssl.hpp"
#include "common/net/gate.hpp"
#include "common/net/sockets.hpp"
#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey::etsi {
namespace {

using namespace std::chrono_literals;
using log::Level;

constexpr std::size_t max_strangers = 256;
/// For a handshake, a request from its first byte, or an answer.
constexpr Duration longest_transfer = 10s;
constexpr Duration longest_goodbye = 2s;

/// HTTP on TLS. A call throws system_error if the connection breaks or runs out of time.
class HttpsStream {
 public:
  HttpsStream(tcp::socket connected, asio::ssl::context& context, Duration idle_timeout)
      : tls_(std::move(connected), context),
        idle_timeout_(idle_timeout),
        transfer_timeout_(std::min(longest_transfer, idle_timeout)) {
    make_prompt(socket());
  }

  tcp::socket& socket() { return tls_.next_layer(); }
  SSL* ssl() { return tls_.native_handle(); }

  /// Returns the client's common name.
  Task<std::string> accept() {
    const Deadline deadline(socket(), transfer_timeout_);
    co_await tls_.async_handshake(asio::ssl::stream_base::server, asio::use_awaitable);
    co_return client_name(ssl());
  }

  /// Also throws what HttpReader does.
  Task<HttpRequest> read() {
    std::optional<Deadline> deadline(std::in_place, socket(), idle_timeout_);
    for (bool begun = false;;) {
      if (std::optional<HttpRequest> request = reader_.next()) co_return std::move(*request);
      if (reader_.in_request() && !std::exchange(begun, true)) {
        deadline.emplace(socket(), transfer_timeout_);
      }
      if (reader_.take_expectation()) co_await write(format_continue());
      const std::size_t size =
          co_await tls_.async_read_some(asio::buffer(buffer_), asio::use_awaitable);
      // A client that never pauses has no read to cancel.
      if (deadline->passed()) throw boost::system::system_error(asio::error::timed_out);
      reader_.add({buffer_.data(), size});
    }
  }

  Task<> write(WipedVector<char> message) {
    const Deadline deadline(socket(), transfer_timeout_);
    co_await asio::async_write(tls_, asio::buffer(message), asio::use_awaitable);
  }

  /// Says goodbye, then discards input until the client closes. A socket closed with input unread
  /// sends a reset, which can cost the client the last answer. Does not throw.
  Task<> close() {
    const Deadline deadline(socket(), longest_goodbye);
    SocketError error;
    if (SSL_is_init_finished(ssl()) == 1) {
      SSL_set_shutdown(ssl(), SSL_RECEIVED_SHUTDOWN);  // so as not to wait for the client's
      co_await tls_.async_shutdown(into(error));
    }
    ignore_failure([&] { socket().shutdown(tcp::socket::shutdown_send); });
    for (error.clear(); !error && !deadline.passed();) {
      co_await socket().async_read_some(asio::buffer(buffer_), into(error));
    }
  }

 private:
  asio::ssl::stream<tcp::socket> tls_;
  Duration idle_timeout_;
  Duration transfer_timeout_;
  HttpReader reader_;
  std::array<char, HttpReader::max_header_size> buffer_{};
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
      const bool with_body = request.method != "HEAD";
      if (refused || denial) {
        co_await stream.write(format_response(refused ? *refused : *denial, false, with_body));
        break;
      }
      const Response response = co_await service_.answer(daemon, caller, request);
      keep_alive = request.keep_alive && acceptor_.is_open();
      co_await stream.write(format_response(response, keep_alive, with_body));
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
