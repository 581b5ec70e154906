#include "daemon/net/stream.hpp"

#include <poll.h>
#include <sys/socket.h>

#include <boost/asio/posix/stream_descriptor.hpp>
#include <boost/asio/post.hpp>
#include <list>

#include "common/util/fail.hpp"
#include "daemon/net/asio.hpp"

namespace treekey {
namespace {

using Socket = asio::posix::stream_descriptor;

constexpr std::size_t max_queued = 64 << 20;
constexpr Duration linger = std::chrono::seconds(1);

ByteSpan shared_read_buffer() {
  // Left untouched, so that only the pages in use take memory.
  thread_local const auto buffer =
      std::make_unique_for_overwrite<std::uint8_t[]>(Stream::largest_read);
  return {buffer.get(), Stream::largest_read};
}

}  // namespace

struct Stream::State : std::enable_shared_from_this<State> {
  State(asio::io_context& loop, Descriptor descriptor, Handlers callbacks)
      : context(loop), socket(loop, descriptor.release()), handlers(std::move(callbacks)) {}

  static Task<> read(std::shared_ptr<State> self) {
    for (SocketError error; self->socket.is_open();) {
      co_await self->socket.async_wait(Socket::wait_read, into(error));
      if (error || !self->socket.is_open()) break;
      const ByteSpan buffer = shared_read_buffer();
      const ssize_t size =
          recv(self->socket.native_handle(), buffer.data(), buffer.size(), MSG_DONTWAIT);
      if (size < 0 && (errno == EAGAIN || errno == EINTR)) continue;
      if (size <= 0) {
        self->end(size == 0 ? "it was closed at the other end" : errno_text());
        break;
      }
      for (ByteView bytes = buffer.first(size);
           self->listening && self->handlers.received(std::exchange(bytes, {}));) {
        co_await asio::post(self->context, asio::use_awaitable);
      }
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

  /// After an error it reports all as written; the reader finds the cause.
  std::size_t write_some(ByteView bytes) {
    const ssize_t size =
        ::send(socket.native_handle(), bytes.data(), bytes.size(), MSG_NOSIGNAL | MSG_DONTWAIT);
    if (size >= 0) return size;
    return errno == EAGAIN || errno == EINTR ? 0 : bytes.size();
  }

  void drained() {
    if (!queue.empty() || !socket.is_open()) return;
    if (!listening) {
      shutdown(socket.native_handle(), SHUT_WR);
    } else if (handlers.drained) {
      handlers.drained();
    }
  }

  void end(const std::string& cause) {
    const bool tell = listening;
    abort();
    if (tell) handlers.ended(cause);
  }

  void abort() {
    SocketError ignored;
    listening = false;
    socket.close(ignored);  // NOLINT(bugprone-unused-return-value): it repeats `ignored`
    timer.cancel();
  }

  asio::io_context& context;
  Socket socket;
  asio::steady_timer timer{context};
  Handlers handlers;
  bool listening = true;
  std::list<WipedVector<std::uint8_t>> queue;
  std::size_t written = 0;  // of the first in the queue
  std::size_t queued = 0;
};

Stream::Stream(asio::io_context& context, Descriptor socket, Handlers handlers)
    : state_(std::make_shared<State>(context, std::move(socket), std::move(handlers))) {
  spawn(context, State::read(state_));
}

Stream::~Stream() {
  if (state_->listening) state_->abort();
}

void Stream::send(ByteView bytes) {
  State& state = *state_;
  if (!state.listening || bytes.empty()) return;
  const bool was_idle = state.queue.empty();
  if (was_idle) bytes = bytes.subspan(state.write_some(bytes));
  if (bytes.empty()) {
    if (state.handlers.drained) asio::post(state.context, [self = state_] { self->drained(); });
    return;
  }
  state.queued += bytes.size();
  if (state.queued > max_queued) {
    asio::post(state.context, [self = state_] { self->end("the other end does not read"); });
    return;
  }
  state.queue.emplace_back(bytes.begin(), bytes.end());
  if (was_idle) spawn(state.context, State::write_queue(state_));
}

bool Stream::abandoned() const {
  pollfd state{state_->socket.native_handle(), 0, 0};
  return poll(&state, 1, 0) > 0 && (state.revents & POLLHUP) != 0;
}

void Stream::close() {
  if (!std::exchange(state_->listening, false)) return;
  state_->drained();
  spawn(state_->context, State::close_later(state_));
}

}  // namespace treekey
