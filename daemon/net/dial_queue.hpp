#pragma once

#include <array>
#include <deque>

#include "common/net/asio.hpp"
#include "daemon/engine/io.hpp"

namespace treekey {

/// Decides when each dial begins. One dial begins in each turn of the loop, so a busy daemon
/// finishes its handshakes before it starts more. Repeated tries also share a budget, which bounds
/// what any number of unreachable peers costs. Their priorities take turns, so none starves
/// another.
class DialQueue {
 public:
  static constexpr int retries_a_second = 150;

  explicit DialQueue(asio::io_context& context);

  /// `begin` returns false if the dial is no longer wanted, which costs nothing.
  void add(DialPriority priority, std::function<bool()> begin);

 private:
  Task<> run();

  asio::steady_timer wake_;
  std::array<std::deque<std::function<bool()>>, 4> queues_;  // by priority
  std::size_t turn_ = 0;
  Time paid_until_;
};

}  // namespace treekey
