#include "daemon/net/dial_queue.hpp"

#include <algorithm>

namespace treekey {
namespace {

using namespace std::chrono_literals;

constexpr Duration retry_cost = Duration(1s) / DialQueue::retries_a_second;
constexpr Duration burst = 1s;
/// Retries that are over the budget go in groups, since waking up costs as much as one of them.
constexpr Duration rest = 100ms;

}  // namespace

DialQueue::DialQueue(asio::io_context& context) : wake_(context) {
  spawn(context.get_executor(), run());
}

void DialQueue::add(DialPriority priority, std::function<bool()> begin) {
  auto& queue = queues_.at(static_cast<std::size_t>(priority));
  if (queue.empty()) wake_.cancel();
  queue.push_back(std::move(begin));
}

Task<> DialQueue::run() {
  for (SocketError woken;;) {
    const bool idle = std::ranges::all_of(queues_, [](const auto& q) { return q.empty(); });
    const bool retry = queues_.front().empty();
    const Time now = BootClock::now();
    if (idle || (retry && paid_until_ > now + burst)) {
      wake_.expires_after(idle ? longest_duration : rest);
      co_await wake_.async_wait(into(woken));
      continue;
    }
    auto& queue = queues_.at(retry ? ++turn_ % queues_.size() : 0);
    if (queue.empty()) continue;
    const bool begun = queue.front()();
    queue.pop_front();
    if (begun && retry) paid_until_ = std::max(paid_until_, now) + retry_cost;
    co_await next_turn(wake_.get_executor());
  }
}

}  // namespace treekey
