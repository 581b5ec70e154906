#include "daemon/net/stream.hpp"

#include <poll.h>

#include <list>

#include "common/util/wipe.hpp"

namespace treekey {
namespace {

constexpr std::size_t max_queued = 64 << 20;
constexpr Duration linger = std::chrono::seconds(1);

}  // namespace

ByteSpan shared_read_buffer() {
  // Left untouched, so that only the pages in use take memory.
  static const auto buffer = std::make_unique_for_overwrite<std::uint8_t[]>(Stream::largest_read);
  return {buffer.get(), Stream::largest_read};
}

std::string describe_end(const SocketError& error) {
  return error == asio::error::eof ? "it was closed at the other end" : error.message();
}

struct Stream::State {
  State(Socket connected, Handlers callbacks)
      : socket(std::move(connected)), handlers(std::move(callbacks)) {
    ignore_failure([&] { socket.non_blocking(true); });
  }

  // It waits first and then reads, so that only a socket with something to read needs a buffer.
  static Task<> read(std::shared_ptr<State> self, std::string unread) {
    ByteView bytes = as_bytes(unread);
    for (SocketError error;;) {
      for (bool more = !bytes.empty(); more && self->listening;) {
        more = self->handlers.received(std::exchange(bytes, {}));
        if (more) co_await next_turn(self->socket.get_executor());
      }
      co_await self->socket.async_wait(Socket::wait_read, into(error));
      if (error || !self->socket.is_open()) break;
      const ByteSpan buffer = shared_read_buffer();
      bytes =
          buffer.first(self->socket.read_some(asio::buffer(buffer.data(), buffer.size()), error));
      if (error && error != asio::error::would_block) self->end(describe_end(error));
    }
  }

  static Task<> write_queue(std::shared_ptr<State> self) {
    for (SocketError error; !self->queue.empty();) {
      co_await self->socket.async_wait(Socket::wait_write, into(error));
      if (error || !self->socket.is_open()) co_return;
      while (!self->queue.empty()) {
        const ByteView rest = ByteView(self->queue.front()).subspan(self->written);
        const std::size_t size = self->write_some(rest);
        self->queued -= size;
        self->written += size;
        if (size < rest.size()) break;
        self->queue.pop_front();
        self->written = 0;
      }
    }
    self->drained();
  }

  static Task<> close_later(std::shared_ptr<State> self) {
    if (!self->socket.is_open()) co_return;
    SocketError cancelled;
    self->timer.expires_after(linger);
    co_await self->timer.async_wait(into(cancelled));
    self->abort();
  }

  /// After an error it reports all the bytes as written, and leaves the cause for read() to find.
  std::size_t write_some(ByteView bytes) {
    SocketError error;
    const std::size_t size = socket.write_some(asio::buffer(bytes.data(), bytes.size()), error);
    if (!error || error == asio::error::would_block) return size;
    write_failed = true;
    return bytes.size();
  }

  void drained() {
    if (!queue.empty() || !socket.is_open()) return;
    if (!listening) {
      ignore_failure([&] { socket.shutdown(Socket::shutdown_send); });
    } else if (handlers.drained && !write_failed) {
      handlers.drained();
    }
  }

  void end(const std::string& cause) {
    const bool tell = listening;
    abort();
    if (tell) handlers.ended(cause);
  }

  void abort() {
    listening = false;
    ignore_failure([&] { socket.close(); });
    timer.cancel();
  }

  Socket socket;
  asio::steady_timer timer{socket.get_executor()};
  Handlers handlers;
  bool listening = true;
  bool write_failed = false;
  std::list<WipedVector<std::uint8_t>> queue;
  std::size_t written = 0;  // of the first in the queue
  std::size_t queued = 0;
};

Stream::Stream(Socket socket, Handlers handlers, std::string unread)
    : state_(std::make_shared<State>(std::move(socket), std::move(handlers))) {
  spawn(state_->socket.get_executor(), State::read(state_, std::move(unread)));
}

Stream::~Stream() {
  if (state_->listening) state_->abort();
}

bool Stream::send(ByteView bytes) {
  State& state = *state_;
  if (!state.listening || bytes.empty()) return bytes.empty();
  const bool was_idle = state.queue.empty();
  if (was_idle) bytes = bytes.subspan(state.write_some(bytes));
  if (bytes.empty()) {
    if (state.handlers.drained)
      asio::post(state.socket.get_executor(), [self = state_] { self->drained(); });
    return !state.write_failed;
  }
  state.queued += bytes.size();
  if (state.queued > max_queued) {
    asio::post(state.socket.get_executor(),
               [self = state_] { self->end("the other end does not read"); });
    return false;
  }
  state.queue.emplace_back(bytes.begin(), bytes.end());
  if (was_idle) spawn(state.socket.get_executor(), State::write_queue(state_));
  return false;
}

bool Stream::hung_up() const {
  pollfd state{state_->socket.native_handle(), 0, 0};
  return poll(&state, 1, 0) > 0 && (state.revents & POLLHUP) != 0;
}

void Stream::close() {
  if (!std::exchange(state_->listening, false)) return;
  state_->drained();
  spawn(state_->socket.get_executor(), State::close_later(state_));
}

}  // namespace treekey
