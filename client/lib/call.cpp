#include "client/lib/call.hpp"

#include <poll.h>

namespace treekey {
namespace {

using namespace std::chrono_literals;

/// The daemon keeps the time, because it knows why no key came. The client allows it this on top.
constexpr Duration grace = 2s;
constexpr Duration retry_pause = 25ms;
constexpr Duration check_interval = 100ms;

}  // namespace

Call::Call(Connection& connection, Duration timeout, std::vector<v1::Request> frames,
           Handler handle, std::function<void(v1::Request&)> prepare_retry)
    : connection_(connection),
      timeout_(timeout),
      frames_(std::move(frames)),
      handle_(std::move(handle)),
      prepare_retry_(std::move(prepare_retry)) {}

std::optional<Call::Wait> Call::advance() {
  try {
    if (exchange()) return std::nullopt;
    return Wait{connection_.descriptor(), deadline_ + grace};
  } catch (const NoDaemon&) {
    if (!reached_ || BootClock::now() >= deadline_) throw;
  } catch (const Disconnected&) {
    if (BootClock::now() >= deadline_ + (reached_ ? 0s : grace)) throw;
  } catch (...) {
    connection_.close();  // the rest of the reply must not meet the next call
    throw;
  }
  sent_ = false;
  if (prepare_retry_) prepare_retry_(frames_.back());
  return Wait{-1, BootClock::now() + retry_pause};
}

/// Returns whether the reply is complete.
bool Call::exchange() {
  if (!sent_) {
    frames_.back().set_timeout_ms(to_milliseconds(deadline_ - BootClock::now() + 999us));
    connection_.send(frames_.front(), deadline_ + grace);
    reached_ = sent_ = true;
    for (const v1::Request& frame : std::span(frames_).subspan(1)) {
      connection_.send_more(frame, deadline_ + grace);
    }
    return false;
  }
  for (bool more = true; more; deadline_ = BootClock::now() + timeout_) {
    KeyReply reply;
    if (!connection_.try_receive(reply, deadline_ + grace)) return false;
    more = reply.message.more();
    handle_(reply.message);
  }
  return true;
}

Calls::Calls(const ClientOptions& options)
    : connection_(find_socket(options)),
      timeout_(from_milliseconds(std::max(options.timeout, 0ms).count())) {}

Call Calls::plain(v1::Request request, Call::Handler handle,
                  std::function<void(v1::Request&)> prepare_retry) {
  std::vector<v1::Request> frames;
  frames.push_back(std::move(request));
  return {connection_, timeout_, std::move(frames), std::move(handle), std::move(prepare_retry)};
}

Call Calls::status(const std::string& peer, v1::StatusReply& joined) {
  v1::Request request = request_for(peer);
  request.mutable_status();
  return plain(
      std::move(request), [&joined](const v1::Reply& reply) { joined.MergeFrom(reply.status()); },
      [&joined](v1::Request&) { joined.Clear(); });
}

void run_call(Call call, const std::function<void()>& check) {
  while (const std::optional<Call::Wait> wait = call.advance()) {
    const Time next_check = check ? BootClock::now() + check_interval : Time::max();
    wait_for(wait->descriptor, POLLIN, std::min(wait->until, next_check));
    if (check) check();
  }
}

void append(std::vector<Key>& keys, std::vector<Key> more) {
  std::ranges::move(more, std::back_inserter(keys));
}

}  // namespace treekey
