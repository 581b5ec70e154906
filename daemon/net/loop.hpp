#pragma once

#include <functional>
#include <memory>

#include "common/util/clock.hpp"
#include "daemon/net/sockets.hpp"

namespace boost::asio {
class io_context;
}

namespace treekey {

/// Cancels an operation when it is destroyed, after which none of its callbacks runs.
using Pending = std::shared_ptr<void>;

/// The event loop, and the operations on it that are not a Stream.
class Loop {
 public:
  Loop();
  ~Loop();

  boost::asio::io_context& context();
  /// Until stop().
  void run();
  void stop();

  /// After the events that are ready now.
  void soon(std::function<void()> action);
  /// For work that brings more work. One such action runs in each turn of the loop, in order, so
  /// what earlier ones began goes first, and a busy loop takes on less.
  [[nodiscard]] Pending in_turn(std::function<void()> action);
  /// There is one alarm, so this replaces an earlier one.
  void set_alarm(Duration delay, std::function<void()> action);
  void on_signal(int number, std::function<void()> action);

  /// When the process is out of descriptors or memory, `starved` may free some and return true.
  /// Otherwise accepting pauses briefly, and callers wait in the backlog.
  void accept(Descriptor listener, std::function<void(Descriptor, const Endpoint&)> accepted,
              std::function<bool(int cause)> starved);

  /// Looks a name up in a thread of its own, so that slow DNS holds up neither another peer nor the
  /// daemon's exit. `done` gets the addresses, or none and the cause.
  [[nodiscard]] Pending resolve(const Address& address,
                                std::function<void(std::vector<Endpoint>, std::string)> done);
  /// `done` gets the socket, or none and an errno.
  [[nodiscard]] Pending connect(const Endpoint& endpoint,
                                std::function<void(Descriptor, int)> done);

 private:
  void take_turn();

  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace treekey
