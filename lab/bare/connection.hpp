#pragma once

#include <memory>

#include "common/config/address.hpp"
#include "common/protocol/framing.hpp"
#include "common/util/clock.hpp"

namespace treekey::lab {

/// Frames over plain, blocking TCP. `timeout` bounds each wait for the peer.
class Connection {
 public:
  /// Tries again until the timeout while nobody listens, so the two sides may start in any order.
  static Connection dial(const Address& address, Duration timeout);
  /// Names the bound address on standard error, then waits for one caller, however long.
  static Connection accept(const Address& address, Duration timeout);

  Connection(Connection&&) noexcept;
  ~Connection();

  void send(const google::protobuf::MessageLite& message);
  void receive(google::protobuf::MessageLite& message);

 private:
  explicit Connection(Duration timeout);

  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace treekey::lab
