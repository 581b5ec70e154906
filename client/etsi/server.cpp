// The one file of the gateway that includes Asio and Beast, which are slow to compile.

#include "client/etsi/server.hpp"

#include <systemd/sd-daemon.h>

#include <boost/asio/io_context.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/ip/v6_only.hpp>
#include <boost/asio/signal_set.hpp>
#include <boost/beast/http/parser.hpp>
#include <boost/beast/http/string_body.hpp>

#include "client/etsi/connections.hpp"
#include "client/etsi/service.hpp"
#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey::etsi {
namespace {

using namespace std::chrono_literals;
namespace asio = boost::asio;
namespace http = boost::beast::http;
using asio::ip::tcp;
using boost::system::error_code;
using HttpRequest = http::request<http::string_body>;
using Parser = http::request_parser<http::string_body>;

constexpr std::size_t max_header_size = 8 << 10;
constexpr std::size_t max_body_size = 256 << 10;
/// For a handshake, a request from its first byte, or an answer.
constexpr Duration longest_transfer = 10s;
constexpr Duration longest_goodbye = 2s;
constexpr Duration accept_retry_pause = 100ms;

/// HTTP/1 messages on a TLS stream.
class HttpStream {
 public:
  HttpStream(TlsStream& tls, Duration idle_timeout) : tls_(tls), idle_timeout_(idle_timeout) {}

  [[nodiscard]] Time transfer_deadline() const {
    return BootClock::now() + std::min(longest_transfer, idle_timeout_);
  }

  /// Throws ErrorCode::invalid for a message that is not HTTP or passes a limit.
  HttpRequest read() {
    await_request();
    const Time deadline = transfer_deadline();
    Parser parser;
    parser.header_limit(max_header_size);
    parser.body_limit(max_body_size);
    // Beast counts the request line and the fields apart.
    for (std::size_t size = 0; !parser.is_header_done();) {
      size += feed(parser, deadline);
      if (size > max_header_size) refuse(http::error::header_limit);
    }
    if (!parser.is_done() && to_lower(parser.get()[http::field::expect]) == "100-continue") {
      tls_.write("HTTP/1.1 100 Continue\r\n\r\n", deadline);
    }
    while (!parser.is_done()) feed(parser, deadline);
    return parser.release();
  }

  /// In one piece, and from storage that is wiped.
  void write(const Response& response, bool keep_alive, bool with_body = true) {
    const auto status = static_cast<unsigned>(response.status);
    const std::string head = fmt::format(
        "HTTP/1.1 {} {}\r\nContent-Type: application/json\r\nContent-Length: {}\r\n"
        "Cache-Control: no-store\r\nConnection: {}\r\n\r\n",
        status, std::string_view(http::obsolete_reason(http::int_to_status(status))),
        response.body.size(), keep_alive ? "keep-alive" : "close");
    WipedVector<char> message(head.size() + (with_body ? response.body.size() : 0));
    head.copy(message.data(), head.size());
    view(response.body).copy(message.data() + head.size(), message.size() - head.size());
    tls_.write(view(message), transfer_deadline());
  }

 private:
  [[noreturn]] static void refuse(const error_code& error) {
    if (error == http::error::header_limit) {
      reject("the header is longer than {} bytes; send long lists in the body", max_header_size);
    }
    if (error == http::error::body_limit) {
      reject("the body is longer than {} bytes; send a shorter one", max_body_size);
    }
    reject("the request is malformed ({}); send HTTP/1.1", error.message());
  }

  /// Some clients end a body with a line break that they do not count (RFC 9112, section 2.2).
  void await_request() {
    const Time deadline = BootClock::now() + idle_timeout_;
    while (unread_.erase(0, unread_.find_first_not_of("\r\n")).empty()) fill(deadline);
  }

  /// Returns how many bytes the parser took.
  std::size_t feed(Parser& parser, Time deadline) {
    error_code error = http::error::need_more;
    const std::size_t used = unread_.empty() ? 0 : parser.put(asio::buffer(unread_), error);
    unread_.erase(0, used);
    if (error == http::error::need_more) {
      // This also bounds chunk headers and trailers, which Beast does not.
      if (unread_.size() >= max_header_size) refuse(http::error::header_limit);
      fill(deadline);
    } else if (error) {
      refuse(error);
    }
    return used;
  }

  void fill(Time deadline) {
    std::array<char, max_header_size> buffer;
    unread_.append(buffer.data(), tls_.read(buffer, deadline));
  }

  TlsStream& tls_;
  Duration idle_timeout_;
  std::string unread_;
};

/// What happens on one connection, from the handshake to the goodbye.
class Conversations {
 public:
  Conversations(const GatewayConfig& config, const TlsContext& tls)
      : config_(config),
        tls_(tls),
        service_(config),
        connections_(config.max_connections, [this](auto& connection) { serve(connection); }) {}

  void start(tcp::socket socket, const tcp::endpoint& source) {
    try {
      socket.set_option(tcp::no_delay(true));
      socket.native_non_blocking(true);
      connections_.start(Descriptor(socket.release()), source.address().to_string());
    } catch (const std::exception& error) {
      report(error.what());
    }
  }

  void report(std::string_view cause) {
    troubles_.write(fmt::format("cannot serve a connection: {}", cause));
  }

 private:
  void serve(Connections::Connection& connection) {
    try {
      TlsStream tls(tls_, connection.socket.get());
      try {
        converse(tls, connection);
      } catch (const StreamEnd& end) {
        if (end.cause == StreamEnd::Cause::protocol) {
          handshakes_.write(fmt::format(
              "TLS with {} failed: {}; a client needs HTTPS, trust in this gateway's certificate, "
              "and a certificate of its own from client_ca",
              connection.source, end.what()));
        }
      }
      tls.close(BootClock::now() + longest_goodbye);
    } catch (const std::exception& error) {
      report(error.what());
    }
  }

  void converse(TlsStream& tls, Connections::Connection& connection) {
    HttpStream stream(tls, config_.idle_timeout);
    const std::string caller = tls.accept(stream.transfer_deadline());
    const std::optional<Response> denial = admit(caller, connection);
    Client daemon = service_.make_client();
    for (bool keep_alive = true; keep_alive;) {
      HttpRequest request;
      try {
        request = stream.read();
      } catch (const Error& error) {
        return stream.write(refusal(HttpStatus::bad_request, error.what()), false);
      }
      const bool with_body = request.method() != http::verb::head;
      if (denial) return stream.write(*denial, false, with_body);
      const Response response = service_.answer(daemon, caller, request.method_string(),
                                                request.target(), request.body());
      keep_alive = request.keep_alive() && !connections_.stopping();
      stream.write(response, keep_alive, with_body);
    }
  }

  /// The answer for a caller who is not served, or nothing.
  std::optional<Response> admit(const std::string& caller, Connections::Connection& connection) {
    std::optional<Response> denial = service_.authorize(caller);
    if (denial || connections_.admit(connection)) return denial;
    const std::string message =
        fmt::format("the gateway has {} connections; close some, or raise max_connections",
                    config_.max_connections);
    report(message);
    return refusal(HttpStatus::unavailable, message);
  }

  const GatewayConfig& config_;
  const TlsContext& tls_;
  Service service_;
  LimitedLog handshakes_;
  LimitedLog troubles_;
  Connections connections_;  // last, so that its threads end before what they use
};

error_code try_listen(tcp::acceptor& acceptor, const Address& address) {
  try {
    const tcp::endpoint endpoint(asio::ip::make_address(address.host), address.port);
    if (acceptor.is_open()) acceptor.close();
    acceptor.open(endpoint.protocol());
    acceptor.set_option(tcp::acceptor::reuse_address(true));
    if (endpoint.address().is_v6()) acceptor.set_option(asio::ip::v6_only(address.host != "::"));
    acceptor.bind(endpoint);
    acceptor.listen();
    return {};
  } catch (const boost::system::system_error& error) {
    return error.code();
  }
}

/// "[::]" means both families, or IPv4 on a host without IPv6. Returns where it listens.
Address listen(tcp::acceptor& acceptor, const Address& address) {
  error_code error = try_listen(acceptor, address);
  if (address.host == "::" && (error.value() == EAFNOSUPPORT || error.value() == EADDRNOTAVAIL)) {
    error = try_listen(acceptor, {"0.0.0.0", address.port});
  }
  if (error) {
    fail(ErrorCode::failed, "cannot listen on {}: {}; change listen in the configuration",
         to_string(address), error.message());
  }
  const tcp::endpoint bound = acceptor.local_endpoint();
  return {bound.address().to_string(), bound.port()};
}

}  // namespace

void run_gateway(const GatewayConfig& config, const TlsContext& tls) {
  asio::io_context context(1);
  asio::signal_set signals(context, SIGTERM, SIGINT);
  Conversations conversations(config, tls);
  tcp::acceptor acceptor(context);  // closes before the conversations are waited for
  const Address address = listen(acceptor, config.listen);

  tcp::socket socket(context);
  tcp::endpoint source;
  std::function<void(const error_code&)> accepted = [&](const error_code& error) {
    if (error) {
      conversations.report(error.message());
      std::this_thread::sleep_for(accept_retry_pause);  // out of descriptors, most likely
    } else {
      conversations.start(std::move(socket), source);
    }
    acceptor.async_accept(socket, source, accepted);
  };
  acceptor.async_accept(socket, source, accepted);
  signals.async_wait([&](const error_code& /*error*/, int /*signal*/) { context.stop(); });

  log_line(fmt::format("{} is ready on {}", printable(config.kme_id), to_string(address)));
  sd_notify(0, "READY=1");
  context.run();
  sd_notify(0, "STOPPING=1");
  log_line("stopping");
}

}  // namespace treekey::etsi
