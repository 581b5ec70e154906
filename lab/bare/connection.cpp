#include "lab/bare/connection.hpp"

#include <boost/asio/write.hpp>
#include <thread>

#include "common/net/sockets.hpp"

namespace treekey::lab {
namespace {

std::vector<asio::ip::address> check_name(const Address& address) {
  try {
    return look_up(address.host);
  } catch (const Error& error) {
    reject("{}; check the name", error.what());
  }
}

}  // namespace

struct Connection::State {
  /// Runs the loop until `operation`, which takes a completion handler, has ended.
  template <typename Operation>
  std::size_t complete(const Operation& operation) {
    std::optional<Deadline> deadline(std::in_place, socket, timeout);
    std::size_t count = 0;
    operation([&](const SocketError& error, std::size_t size) {
      if (error && deadline->passed()) {
        fail(ErrorCode::timeout, "the peer was silent for {}; check it, or raise --timeout",
             format_duration(timeout));
      }
      if (error) {
        fail(ErrorCode::failed,
             "the connection ended early: {}; check that the peer is treekey-lab, and read its "
             "message",
             error.message());
      }
      count = size;
      deadline.reset();
    });
    context.restart();
    context.run();
    return count;
  }

  Duration timeout{};
  asio::io_context context{1};
  tcp::socket socket{context};
  FrameReader reader;
  std::array<std::uint8_t, 1 << 16> buffer{};
  ByteView unread;
};

Connection::Connection(Duration timeout) : state_(std::make_unique<State>()) {
  state_->timeout = timeout;
}
Connection::Connection(Connection&&) noexcept = default;
Connection::~Connection() = default;

Connection Connection::dial(const Address& address, Duration timeout) {
  const auto hosts = check_name(address);
  const Time end = BootClock::now() + timeout;
  Connection connection(timeout);
  State& state = *connection.state_;
  SocketError cause;
  do {
    for (const asio::ip::address& host : hosts) {
      asio::co_spawn(state.context,
                     connect(state.socket, {host, address.port}, end - BootClock::now()),
                     [&](const std::exception_ptr&, SocketError error) { cause = error; });
      state.context.restart();
      state.context.run();
      if (cause) continue;
      make_prompt(state.socket);
      return connection;
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(50));
  } while (BootClock::now() < end);
  fail(ErrorCode::unreachable, "cannot connect to {}: {}; run \"treekey-lab listen\" there",
       to_string(address), cause.message());
}

Connection Connection::accept(const Address& address, Duration timeout) {
  check_name(address);
  Connection connection(timeout);
  State& state = *connection.state_;
  tcp::acceptor acceptor = std::move(
      listen_tcp(state.context, {address}, "choose another address, or port 0 for any").front());
  fmt::print(stderr, "listening on {}\n",
             to_string(Address{address.host, acceptor.local_endpoint().port()}));
  acceptor.accept(state.socket);
  make_prompt(state.socket);
  return connection;
}

void Connection::send(const google::protobuf::MessageLite& message) {
  std::string frame;
  append_frame(message, frame);
  state_->complete(
      [&](auto done) { asio::async_write(state_->socket, asio::buffer(frame), done); });
}

void Connection::receive(google::protobuf::MessageLite& message) {
  State& state = *state_;
  while (!state.reader.read(state.unread, message)) {
    const std::size_t size = state.complete(
        [&](auto done) { state.socket.async_read_some(asio::buffer(state.buffer), done); });
    state.unread = ByteView(state.buffer).first(size);
  }
}

}  // namespace treekey::lab
