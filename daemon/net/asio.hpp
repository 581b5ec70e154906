#pragma once

// The parts of Asio that the daemon uses. Few files include this: it is slow to compile.

#include <boost/asio/awaitable.hpp>
#include <boost/asio/co_spawn.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/redirect_error.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/use_awaitable.hpp>

namespace treekey {

namespace asio = boost::asio;
using SocketError = boost::system::error_code;
template <typename T = void>
using Task = asio::awaitable<T>;

/// A completion token that reports to `error` and does not throw.
inline auto into(SocketError& error) { return asio::redirect_error(asio::use_awaitable, error); }

/// Runs a coroutine on its own. An exception from it is a bug or a dead store, and ends the loop.
inline void spawn(asio::io_context& context, Task<> task) {
  asio::co_spawn(context, std::move(task), [](const std::exception_ptr& error) {
    if (error) std::rethrow_exception(error);
  });
}

inline Task<> pause(asio::io_context& context, std::chrono::nanoseconds duration) {
  asio::steady_timer timer(context, duration);
  co_await timer.async_wait(asio::use_awaitable);
}

}  // namespace treekey
