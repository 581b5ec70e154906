#include "daemon/net/handshaker.hpp"

#include <fmt/format.h>

#include "common/net/proxy_header.hpp"
#include "common/net/sockets.hpp"
#include "daemon/engine/link/liveness.hpp"
#include "daemon/net/stream.hpp"

namespace treekey {

using Kind = TlsSession::Failure::Kind;

Handshaker::Handshaker(tcp::socket connected, TlsSession session, std::string other_end)
    : socket(std::move(connected)), tls(std::move(session)), remote(std::move(other_end)) {
  make_prompt(socket);
  advance({});
}

Task<Handshaker::Result> Handshaker::run(Duration first, Duration later) {
  for (SocketError error; socket.is_open();) {
    const Duration patience = std::min(heard_ ? later : first, time_to_authenticate);
    const Deadline deadline(socket,
                            std::min(patience, begun_ + time_to_authenticate - BootClock::now()));
    co_await socket.async_wait(tcp::socket::wait_read, into(error));
    if (!socket.is_open()) break;
    // Bytes that came in time count, even if a busy loop got to them late.
    if (error || BootClock::now() >= begun_ + time_to_authenticate) {
      failure_ = {Kind::other, fmt::format("no handshake within {}{}", format_duration(patience),
                                           large_ ? mtu_advice : "")};
      co_return Result::late;
    }
    const ByteSpan buffer = shared_read_buffer();
    const std::size_t size = socket.read_some(asio::buffer(buffer.data(), buffer.size()), error);
    if (error == asio::error::would_block) continue;
    heard_ = true;
    first_bytes_ +=
        as_chars(buffer.first(size)).substr(0, proxy_header_min_size - first_bytes_.size());
    if (!error && advance(buffer.first(size))) co_return Result::done;
    if (error || tls.failure()) {
      failure_ = tls.failure().value_or(TlsSession::Failure{Kind::closed, describe_end(error)});
      if (starts_proxy_header(first_bytes_)) failure_ = {Kind::proxy_header};
      co_return Result::failed;
    }
  }
  co_return Result::dropped;
}

bool Handshaker::advance(ByteView bytes) {
  const Time now = BootClock::now();
  const bool complete = tls.handshake(bytes);
  if (const ByteView flight = tls.take_output(); !flight.empty()) {
    // A new socket always has room for a flight, and the next read finds any other failure.
    ignore_failure([&] { socket.write_some(asio::buffer(flight.data(), flight.size())); });
    large_ = large_ || flight.size() > large_message;
    if (!first_flight_) first_flight_ = BootClock::now();
  }
  if (!complete) return false;
  round_trip_ = now - first_flight_.value_or(now);
  unread = as_chars(bytes);
  return true;
}

void Handshaker::drop() {
  ignore_failure([&] { socket.close(); });
}

Handshake Handshaker::result() const {
  Handshake handshake = tls.result();
  handshake.remote = remote;
  SocketError lost;  // the link then ends at its first read
  handshake.local_endpoint = to_address(socket.local_endpoint(lost));
  handshake.remote_endpoint = to_address(socket.remote_endpoint(lost));
  handshake.round_trip = round_trip_;
  return handshake;
}

}  // namespace treekey
