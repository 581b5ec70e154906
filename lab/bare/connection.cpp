#include "lab/bare/connection.hpp"

#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

#include <memory>
#include <thread>

namespace treekey::lab {
namespace {

using Candidates = std::unique_ptr<addrinfo, void (*)(addrinfo*)>;

Candidates resolve(const Address& address) {
  const addrinfo hints{.ai_flags = AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  const std::string port = std::to_string(address.port);
  if (const int error = getaddrinfo(address.host.c_str(), port.c_str(), &hints, &found)) {
    reject("cannot resolve {}: {}; check the name", address.host, gai_strerror(error));
  }
  return {found, freeaddrinfo};
}

template <typename Value>
void set_option(const Descriptor& socket, int level, int name, Value value) {
  setsockopt(socket.get(), level, name, &value, sizeof value);
}

/// Linux applies the sending timeout to connect() too.
void set_timeouts(const Descriptor& socket, Duration timeout) {
  const auto ms = static_cast<time_t>(std::max<std::uint64_t>(to_milliseconds(timeout), 1));
  for (const int name : {SO_RCVTIMEO, SO_SNDTIMEO}) {
    set_option(socket, SOL_SOCKET, name, timeval{ms / 1000, ms % 1000 * 1000});
  }
}

Descriptor open_socket(const addrinfo& candidate) {
  return Descriptor(socket(candidate.ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0));
}

std::uint16_t bound_port(const Descriptor& socket) {
  sockaddr_in6 name{};  // both families keep the port in the same place
  socklen_t size = sizeof name;
  getsockname(socket.get(), reinterpret_cast<sockaddr*>(&name), &size);
  return ntohs(name.sin6_port);
}

}  // namespace

Connection::Connection(Descriptor socket, Duration timeout)
    : socket_(std::move(socket)), timeout_(timeout), buffer_(1 << 16) {
  set_timeouts(socket_, timeout);
  set_option(socket_, IPPROTO_TCP, TCP_NODELAY, 1);
}

Connection Connection::dial(const Address& address, Duration timeout) {
  const Candidates candidates = resolve(address);
  const Time deadline = BootClock::now() + timeout;
  int cause = 0;
  do {
    for (const addrinfo* at = candidates.get(); at != nullptr; at = at->ai_next) {
      Descriptor socket = open_socket(*at);
      if (socket) {
        set_timeouts(socket, deadline - BootClock::now());
        if (connect(socket.get(), at->ai_addr, at->ai_addrlen) == 0) {
          return {std::move(socket), timeout};
        }
      }
      cause = errno == EINPROGRESS ? ETIMEDOUT : errno;
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(50));
  } while (BootClock::now() < deadline);
  fail(ErrorCode::unreachable, "cannot connect to {}: {}; run \"treekey-lab listen\" there",
       to_string(address), errno_text(cause));
}

Connection Connection::accept(const Address& address, Duration timeout) {
  const Candidates candidates = resolve(address);
  int cause = 0;
  for (const addrinfo* at = candidates.get(); at != nullptr; at = at->ai_next) {
    const Descriptor socket = open_socket(*at);
    if (socket) set_option(socket, SOL_SOCKET, SO_REUSEADDR, 1);
    if (!socket || bind(socket.get(), at->ai_addr, at->ai_addrlen) != 0 ||
        listen(socket.get(), 1) != 0) {
      cause = errno;
      continue;
    }
    fmt::print(stderr, "listening on {}\n", to_string(Address{address.host, bound_port(socket)}));
    Descriptor caller(accept4(socket.get(), nullptr, nullptr, SOCK_CLOEXEC));
    if (!caller) fail(ErrorCode::failed, "cannot accept a connection: {}", errno_text());
    return {std::move(caller), timeout};
  }
  fail(ErrorCode::failed, "cannot listen on {}: {}; choose another address, or port 0 for any",
       to_string(address), errno_text(cause));
}

void Connection::send(const google::protobuf::MessageLite& message) {
  std::string frame;
  append_frame(message, frame);
  for (std::string_view rest = frame; !rest.empty();) {
    const ssize_t count = ::send(socket_.get(), rest.data(), rest.size(), MSG_NOSIGNAL);
    if (count < 0 && errno != EINTR) broken(errno);
    if (count > 0) rest.remove_prefix(count);
  }
}

void Connection::receive(google::protobuf::MessageLite& message) {
  while (!reader_.read(unread_, message)) {
    const ssize_t count = recv(socket_.get(), buffer_.data(), buffer_.size(), 0);
    if (count == 0) broken(ECONNRESET);
    if (count < 0 && errno != EINTR) broken(errno);
    if (count > 0) unread_ = ByteView(buffer_).first(count);
  }
}

void Connection::broken(int cause) const {
  if (cause == EAGAIN) {
    fail(ErrorCode::timeout, "the peer was silent for {}; check it, or raise --timeout",
         format_duration(timeout_));
  }
  fail(ErrorCode::failed,
       "the connection ended early: {}; check that the peer is treekey-lab, and read its message",
       errno_text(cause));
}

}  // namespace treekey::lab
