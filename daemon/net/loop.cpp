#include "daemon/net/loop.hpp"

#include <boost/asio/posix/stream_descriptor.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/signal_set.hpp>
#include <deque>
#include <mutex>
#include <thread>

#include "common/util/fail.hpp"
#include "daemon/net/asio.hpp"

namespace treekey {
namespace {

using Socket = asio::posix::stream_descriptor;
using Action = std::function<void()>;

constexpr Duration starvation_pause = std::chrono::milliseconds(100);

/// Lets a lookup that outlives the loop find out.
struct Mailbox {
  std::mutex mutex;
  asio::io_context* context = nullptr;
};

Task<> await_signals(std::shared_ptr<asio::signal_set> signals, Action action) {
  for (;;) {
    co_await signals->async_wait(asio::use_awaitable);
    action();
  }
}

Task<> accept_all(asio::io_context& context, Descriptor descriptor,
                  std::function<void(Descriptor, const Endpoint&)> accepted,
                  std::function<bool(int)> starved) {
  for (Socket listener(context, descriptor.release());;) {
    co_await listener.async_wait(Socket::wait_read, asio::use_awaitable);
    Endpoint from;
    Descriptor socket(
        accept4(listener.native_handle(), from.get(), &from.size, SOCK_NONBLOCK | SOCK_CLOEXEC));
    const int cause = errno;
    if (socket) {
      accepted(std::move(socket), from);
    } else if (cause == EMFILE || cause == ENFILE || cause == ENOBUFS || cause == ENOMEM) {
      if (!starved(cause)) co_await pause(context, starvation_pause);
    }
  }
}

}  // namespace

struct Loop::State {
  asio::io_context context{1};
  asio::steady_timer alarm{context};
  std::deque<std::weak_ptr<Action>> turns;
  std::shared_ptr<Mailbox> mailbox = std::make_shared<Mailbox>();
};

Loop::Loop() : state_(std::make_unique<State>()) { state_->mailbox->context = &state_->context; }

Loop::~Loop() {
  const std::scoped_lock lock(state_->mailbox->mutex);
  state_->mailbox->context = nullptr;
}

asio::io_context& Loop::context() { return state_->context; }

void Loop::run() { context().run(); }

void Loop::stop() { context().stop(); }

void Loop::soon(Action action) { asio::post(context(), std::move(action)); }

Pending Loop::in_turn(Action action) {
  auto pending = std::make_shared<Action>(std::move(action));
  if (state_->turns.empty()) soon([this] { take_turn(); });
  state_->turns.push_back(pending);
  return pending;
}

void Loop::take_turn() {
  const std::shared_ptr<Action> action = state_->turns.front().lock();
  state_->turns.pop_front();
  if (!state_->turns.empty()) soon([this] { take_turn(); });
  if (action) (*action)();
}

void Loop::set_alarm(Duration delay, Action action) {
  state_->alarm.expires_after(delay);
  state_->alarm.async_wait([action = std::move(action)](const SocketError& replaced) {
    if (!replaced) action();
  });
}

void Loop::on_signal(int number, Action action) {
  auto signals = std::make_shared<asio::signal_set>(context(), number);
  spawn(context(), await_signals(std::move(signals), std::move(action)));
}

void Loop::accept(Descriptor listener, std::function<void(Descriptor, const Endpoint&)> accepted,
                  std::function<bool(int)> starved) {
  spawn(context(),
        accept_all(context(), std::move(listener), std::move(accepted), std::move(starved)));
}

Pending Loop::resolve(const Address& address,
                      std::function<void(std::vector<Endpoint>, std::string)> done) {
  auto pending = std::make_shared<decltype(done)>(std::move(done));
  const auto report = [mailbox = state_->mailbox, weak = std::weak_ptr(pending)](
                          const std::vector<Endpoint>& endpoints, const std::string& cause) {
    const std::scoped_lock lock(mailbox->mutex);
    if (mailbox->context == nullptr) return;
    asio::post(*mailbox->context, [=] {
      if (const auto callback = weak.lock()) (*callback)(endpoints, cause);
    });
  };
  if (const std::vector<Endpoint> numeric = resolve_numeric(address); !numeric.empty()) {
    report(numeric, "");
    return pending;
  }
  try {
    std::thread([=] {
      try {
        report(treekey::resolve(address), "");
      } catch (const Error& error) {
        report({}, error.what());
      }
    }).detach();
  } catch (const std::system_error& error) {
    report({}, fmt::format("cannot resolve {}: {}", address.host, error.what()));
  }
  return pending;
}

Pending Loop::connect(const Endpoint& endpoint, std::function<void(Descriptor, int)> done) {
  auto socket = std::make_shared<Socket>(context());
  Descriptor descriptor = start_connect(endpoint);
  if (!descriptor) {
    soon([weak = std::weak_ptr(socket), done = std::move(done), cause = errno] {
      if (!weak.expired()) done({}, cause);
    });
    return socket;
  }
  socket->assign(descriptor.release());
  socket->async_wait(Socket::wait_write,
                     [weak = std::weak_ptr(socket), done = std::move(done)](const SocketError&) {
                       const auto alive = weak.lock();
                       if (!alive) return;
                       Descriptor connected(alive->release());
                       const int cause = connect_error(connected.get());
                       done(cause == 0 ? std::move(connected) : Descriptor(), cause);
                     });
  return socket;
}

}  // namespace treekey
