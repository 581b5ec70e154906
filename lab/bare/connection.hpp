#pragma once

#include <vector>

#include "common/config/address.hpp"
#include "common/protocol/framing.hpp"
#include "common/util/clock.hpp"
#include "common/util/files.hpp"

namespace treekey::lab {

/// Frames over plain, blocking TCP. `timeout` bounds each wait for the peer.
class Connection {
 public:
  /// Tries again until the timeout while nobody listens, so the two sides may start in any order.
  static Connection dial(const Address& address, Duration timeout);
  /// Names the bound address on standard error, then waits for one caller, however long.
  static Connection accept(const Address& address, Duration timeout);

  void send(const google::protobuf::MessageLite& message);
  void receive(google::protobuf::MessageLite& message);

 private:
  Connection(Descriptor socket, Duration timeout);

  [[noreturn]] void broken(int cause) const;

  Descriptor socket_;
  Duration timeout_;
  FrameReader reader_;
  std::vector<std::uint8_t> buffer_;
  ByteView unread_;
};

}  // namespace treekey::lab
