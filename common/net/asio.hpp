#pragma once

// The parts of Asio that the programs use. Few files include this: it is slow to compile.

#include <boost/asio/awaitable.hpp>
#include <boost/asio/co_spawn.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/redirect_error.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/use_awaitable.hpp>
#include <functional>
#include <optional>

#include "common/util/clock.hpp"

namespace treekey {

namespace asio = boost::asio;
using asio::ip::tcp;
using SocketError = boost::system::error_code;
template <typename T = void>
using Task = asio::awaitable<T>;

/// A completion token that reports to `error` and does not throw.
inline auto into(SocketError& error) { return asio::redirect_error(asio::use_awaitable, error); }

/// Runs a coroutine on its own, and never before this returns, as co_spawn alone might. An
/// exception from it is a bug or a dead store, and ends the loop.
inline void spawn(const asio::any_io_executor& executor, Task<> task) {
  asio::post(executor, [executor, later = std::move(task)]() mutable {
    asio::co_spawn(executor, std::move(later), [](const std::exception_ptr& error) {
      if (error) std::rethrow_exception(error);
    });
  });
}

/// The executor is used at once, so it may be a temporary of the co_await.
inline Task<> pause(const asio::any_io_executor& executor, Duration duration) {
  asio::steady_timer timer(executor, duration);
  co_await timer.async_wait(asio::use_awaitable);
}

/// Lets the events that are ready go first.
inline Task<> next_turn(const asio::any_io_executor& executor) {
  return asio::post(executor, asio::use_awaitable);
}

/// For a call whose failure the socket's next read or write shows, or that has nothing left to
/// undo.
template <typename Call>
void ignore_failure(const Call& call) {
  try {
    call();
  } catch (const boost::system::system_error&) {
    return;
  }
}

/// Cancels a socket's operations from when a time has passed until this object ends.
class Deadline {
 public:
  template <typename Socket>
  Deadline(Socket& socket, Duration limit)
      : state_(std::make_shared<State>(asio::steady_timer(socket.get_executor()),
                                       [&socket] { ignore_failure([&] { socket.cancel(); }); })) {
    arm(state_, limit);
  }

  [[nodiscard]] bool passed() const { return state_->passed; }

 private:
  struct State {
    State(asio::steady_timer alarm, std::function<void()> action)
        : timer(std::move(alarm)), cancel(std::move(action)) {}
    asio::steady_timer timer;
    std::function<void()> cancel;
    bool passed = false;
  };

  static void arm(const std::shared_ptr<State>& state, Duration limit) {
    state->timer.expires_after(limit);
    state->timer.async_wait([weak = std::weak_ptr(state)](const SocketError&) {
      const std::shared_ptr<State> alive = weak.lock();
      if (!alive) return;
      alive->passed = true;
      alive->cancel();
      // An operation made of several misses a cancellation that falls between two of them.
      arm(alive, std::chrono::milliseconds(10));
    });
  }

  std::shared_ptr<State> state_;
};

}  // namespace treekey
