#include <mutex>
#include <thread>

#include "client/lib/connection.hpp"
#include "treekey/client.hpp"

namespace treekey {
namespace {

using namespace std::chrono_literals;

constexpr Duration reconnect_pause = 100ms;
/// How long a daemon may be late before it counts as away. A frozen daemon can make an expiry this
/// much late, too.
constexpr Duration watch_grace = 500ms;

}  // namespace

struct Watcher::State {
  /// Waits until `until` for the daemon to report another key than ours.
  bool ask(Time until) {
    const Time asked = BootClock::now();
    request.set_timeout_ms(to_milliseconds(until - asked + 999us));
    connection.send(request, until + watch_grace);
    KeyReply reply;
    connection.receive(reply, until + watch_grace);
    outage.clear();
    answered = true;
    request.set_peer(reply.message.peer());  // the only peer may not stay the only one
    if (reply.message.keys().empty()) return forget();
    const v1::Key& latest = reply.message.keys(0);
    if (latest.id() == request.watch().known_id()) return false;
    current_until = BootClock::now() + from_milliseconds(latest.current_for_ms() + 1);
    request.mutable_watch()->set_known_id(latest.id());
    key = std::move(decode_keys(reply.message).front());
    return true;
  }

  bool forget() {
    request.mutable_watch()->clear_known_id();
    return std::exchange(key, std::nullopt).has_value();
  }

  Connection connection;
  v1::Request request;
  std::optional<Key> key;
  Time current_until;
  std::string outage;
  bool answered = false;
  std::mutex waiting;
};

Watcher::Watcher(const ClientOptions& client, const std::string& peer, const KeyOptions& options)
    : state_(new State{Connection(find_socket(client)), request_for(peer)}) {
  check_options(options);
  set_use(*state_->request.mutable_watch(), options);
}
Watcher::Watcher(Watcher&&) noexcept = default;
Watcher& Watcher::operator=(Watcher&&) noexcept = default;
Watcher::~Watcher() = default;

bool Watcher::wait(std::chrono::milliseconds limit) {
  State& state = *state_;
  const std::unique_lock only_waiter(state.waiting, std::try_to_lock);
  if (!only_waiter) reject("another thread is waiting on this watcher; give each thread its own");
  const Time end = BootClock::now() + from_milliseconds(std::max(limit, 0ms).count());
  do {
    const Time until = state.key ? std::min(end, state.current_until) : end;
    try {
      if (state.ask(until)) return true;
    } catch (const Denied&) {
      throw;
    } catch (const Error& error) {
      // A daemon that has answered before may be busy, restarting, or unable to write its store.
      const bool passing =
          error.code() == ErrorCode::failed || error.code() == ErrorCode::unreachable;
      if (!(state.answered && passing) && dynamic_cast<const Disconnected*>(&error) == nullptr)
        throw;
      state.outage = error.what();
      std::this_thread::sleep_for(std::min(reconnect_pause, until - BootClock::now()));
    }
    if (state.key && BootClock::now() >= state.current_until) return state.forget();
  } while (BootClock::now() < end);
  return false;
}

const std::optional<Key>& Watcher::key() const { return state_->key; }

const std::string& Watcher::outage() const { return state_->outage; }

}  // namespace treekey
