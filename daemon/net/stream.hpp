#pragma once

#include <boost/asio/generic/stream_protocol.hpp>

#include "common/net/asio.hpp"
#include "common/util/bytes.hpp"

namespace treekey {

/// For one read, whose bytes are used up before the next. All sockets share it.
ByteSpan shared_read_buffer();
/// Why a read failed, for a person.
std::string describe_end(const SocketError& error);

/// A connected socket, TCP or Unix. It holds no buffer while it is idle.
class Stream {
 public:
  using Socket = asio::generic::stream_protocol::socket;
  static constexpr std::size_t largest_read = 128 << 10;

  /// They are called from the event loop alone, and never after close() or destruction.
  struct Handlers {
    /// The bytes are valid during the call. While it returns true, nothing more is read, and it is
    /// called again with no bytes in each turn of the loop.
    std::function<bool(ByteView)> received;
    /// Everything sent so far has been written.
    std::function<void()> drained;
    std::function<void(const std::string& cause)> ended;
  };

  /// `unread` has come from the socket already.
  Stream(Socket socket, Handlers handlers, std::string unread = {});
  Stream(const Stream&) = delete;
  Stream& operator=(const Stream&) = delete;
  /// Closes at once, unless close() came first.
  ~Stream();

  /// Never blocks. A reader that falls too far behind ends the stream. Returns whether all the
  /// bytes were written at once. If not, `drained` is called the moment that they are.
  bool send(ByteView bytes);
  /// Whether the other end of a Unix socket has closed it, even if its last bytes are unread.
  [[nodiscard]] bool hung_up() const;
  /// Sends what is queued and gives the other end a moment to read it, even after destruction.
  /// Closing with input unread would reset the connection and lose our last words.
  void close();

 private:
  struct State;
  std::shared_ptr<State> state_;
};

}  // namespace treekey
