#include "lab/bare/connection.hpp"

#include <boost/asio/write.hpp>

#include "common/net/dial.hpp"
#include "common/net/sockets.hpp"

namespace treekey::lab {
namespace {

using namespace std::chrono_literals;

void check_name(const Address& address) {
  try {
    look_up(address.host);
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

  Task<> dial(Address address) {
    for (const Time end = BootClock::now() + timeout;;) {
      Dial attempt(context.get_executor(), resolver, {address}, {});
      const Deadline deadline(attempt, std::max<Duration>(end - BootClock::now(), 50ms));
      std::optional<tcp::socket> connected = co_await attempt.next();
      if (connected) co_return make_prompt(socket = std::move(*connected));
      if (BootClock::now() >= end) {
        fail(ErrorCode::unreachable, "{}; run \"treekey-lab listen\" there", attempt.explanation());
      }
      co_await pause(socket.get_executor(), 50ms);
    }
  }

  Duration timeout{};
  asio::io_context context{1};
  tcp::socket socket{context};
  Resolver resolver{context};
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
  check_name(address);
  Connection connection(timeout);
  spawn(connection.state_->context.get_executor(), connection.state_->dial(address));
  connection.state_->context.run();
  return connection;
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
