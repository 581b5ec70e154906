#pragma once

// All in the header, so that only one file of the gateway compiles Asio's TLS stream.

#include <linux/sockios.h>
#include <poll.h>
#include <sys/ioctl.h>

#include <boost/asio/read.hpp>
#include <boost/asio/ssl/stream.hpp>
#include <boost/asio/write.hpp>

#include "client/etsi/http.hpp"
#include "client/etsi/tls.hpp"
#include "common/net/proxy_header.hpp"
#include "common/net/sockets.hpp"

namespace treekey::etsi {

/// HTTP on TLS. A call throws system_error if the connection breaks or runs out of time, or if the
/// client's certificate expires.
class HttpsStream {
 public:
  HttpsStream(tcp::socket connected, asio::ssl::context& context, Duration idle_timeout)
      : tls_(std::move(connected), context), idle_timeout_(idle_timeout) {
    make_prompt(socket());
  }

  tcp::socket& socket() { return tls_.next_layer(); }
  SSL* ssl() { return tls_.native_handle(); }

  /// It counts from the next wait.
  void set_idle_timeout(Duration timeout) { idle_timeout_ = timeout; }

  /// Returns the client's common name.
  Task<std::string> accept() {
    const Deadline deadline(socket(), transfer_timeout());
    // They are read here because OpenSSL does not show the bytes that it rejects.
    co_await asio::async_read(socket(), asio::buffer(first_bytes_), asio::use_awaitable);
    co_await tls_.async_handshake(asio::ssl::stream_base::server, asio::buffer(first_bytes_),
                                  asio::use_awaitable);
    trusted_until_ = client_end_date(ssl());
    co_return client_name(ssl());
  }

  /// Why the connection ended with this error, and the remedy. Empty if there is nothing to mend,
  /// as when the client hung up.
  std::string explain(const SocketError& error) {
    if (starts_proxy_header({first_bytes_.data(), first_bytes_.size()})) {
      return std::string(proxy_header_advice);
    }
    if (current_date() >= trusted_until_) {
      return fmt::format("the client's certificate or an issuer of it has expired, on {}; renew it",
                         format_date(trusted_until_));
    }
    if (error.category() != asio::error::get_ssl_category()) return "";
    return explain_failure(ssl(), static_cast<unsigned>(error.value()));
  }

  /// After accept(). Throws Error unless `context` trusts the client too.
  void verify_again(const TlsContext& context) { trusted_until_ = context.verify_client(ssl()); }

  /// Makes every call fail from here on, as if the client had hung up.
  void cut_off() {
    ignore_failure([&] { socket().shutdown(tcp::socket::shutdown_both); });
  }

  /// Also throws what HttpReader does.
  Task<HttpRequest> read() {
    std::optional<Deadline> deadline(std::in_place, socket(), until_expiry(idle_timeout_));
    for (bool begun = false;;) {
      check_not_expired();
      if (std::optional<HttpRequest> request = reader_.next()) co_return std::move(*request);
      if (reader_.in_request() && !std::exchange(begun, true)) {
        deadline.emplace(socket(), until_expiry(transfer_timeout()));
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
    const Deadline deadline(socket(), transfer_timeout());
    const asio::const_buffer rest = asio::buffer(message) + std::exchange(probes_sent_, 0);
    co_await asio::async_write(tls_, rest, asio::use_awaitable);
  }

  /// Between a request and its response: throws if the client has hung up. It probes at most once.
  Task<> check_connected() {
    check_not_expired();
    if (input_has_ended() && probes_sent_ == 0) co_await probe();
  }

  /// The same, but with a fresh probe. Call it at most once for a response.
  Task<> confirm_connected() {
    check_not_expired();
    if (input_has_ended()) co_await probe();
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
  static constexpr Duration longest_transfer = std::chrono::seconds(10);
  static constexpr Duration longest_goodbye = std::chrono::seconds(2);
  static constexpr Duration probe_poll_interval = std::chrono::milliseconds(5);
  /// How every response begins, whatever its status.
  static constexpr std::string_view response_start = "HTTP/1.1 ";

  /// For a handshake, a request from its first byte, or an answer.
  [[nodiscard]] Duration transfer_timeout() const {
    return std::min(longest_transfer, idle_timeout_);
  }

  /// `limit`, or the time for which the client is still trusted if that is less.
  [[nodiscard]] Duration until_expiry(Duration limit) const {
    const std::chrono::seconds left = trusted_until_ - current_date();
    return left < std::chrono::ceil<std::chrono::seconds>(limit) ? left : limit;
  }

  /// It cuts the client off first, since the request's clean-up may have to wait for the daemon.
  void check_not_expired() {
    if (current_date() < trusted_until_) return;
    cut_off();
    throw boost::system::system_error(asio::error::access_denied);
  }

  /// Throws if the connection has been reset.
  bool input_has_ended() {
    pollfd state{socket().native_handle(), POLLRDHUP, 0};
    if (poll(&state, 1, 0) <= 0) return false;
    if ((state.revents & (POLLERR | POLLHUP)) == 0) return true;
    throw boost::system::system_error(asio::error::connection_reset);
  }

  /// The end of the input does not show whether the client has hung up, or has only shut down its
  /// sending side and still reads. So this sends the next byte of the response early: the client's
  /// TCP acknowledges the byte if the socket is open, and resets the connection if it is closed.
  Task<> probe() {
    const Deadline deadline(socket(), transfer_timeout());
    const asio::const_buffer byte(&response_start.at(probes_sent_++), 1);
    co_await asio::async_write(tls_, byte, asio::use_awaitable);
    while (input_has_ended() && has_unacknowledged_output()) {
      if (deadline.passed()) throw boost::system::system_error(asio::error::timed_out);
      co_await pause(socket().get_executor(), probe_poll_interval);
    }
  }

  bool has_unacknowledged_output() {
    int bytes = 0;
    return ioctl(socket().native_handle(), SIOCOUTQ, &bytes) == 0 && bytes > 0;
  }

  asio::ssl::stream<tcp::socket> tls_;
  Duration idle_timeout_;
  Date trusted_until_ = Date::max();
  std::array<char, proxy_header_min_size> first_bytes_{};
  HttpReader reader_;
  std::size_t probes_sent_ = 0;  ///< the bytes of the next response that have left already
  std::array<char, HttpReader::max_header_size> buffer_{};
};

}  // namespace treekey::etsi
