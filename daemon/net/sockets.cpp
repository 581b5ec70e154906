#include "daemon/net/sockets.hpp"

#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <memory>

#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey {
namespace {

Descriptor open_socket(int family) {
  return Descriptor(socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
}

void set_flag(const Descriptor& socket, int level, int option, bool on) {
  const int value = on ? 1 : 0;
  setsockopt(socket.get(), level, option, &value, sizeof(value));
}

int look_up(const Address& address, int flags, std::vector<Endpoint>& endpoints) {
  const addrinfo hints{.ai_flags = flags | AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  const int error =
      getaddrinfo(address.host.c_str(), std::to_string(address.port).c_str(), &hints, &found);
  for (const addrinfo* entry = found; entry != nullptr; entry = entry->ai_next) {
    Endpoint endpoint{.size = entry->ai_addrlen};
    std::memcpy(&endpoint.storage, entry->ai_addr, entry->ai_addrlen);
    const auto same = [&](const Endpoint& other) { return other.address() == endpoint.address(); };
    if (std::ranges::none_of(endpoints, same)) endpoints.push_back(endpoint);
  }
  if (found != nullptr) freeaddrinfo(found);
  return error;
}

/// Empty, with errno set, on failure.
Descriptor try_listen(const Endpoint& endpoint, bool both_families) {
  Descriptor socket = open_socket(endpoint.storage.ss_family);
  if (!socket) return socket;
  set_flag(socket, SOL_SOCKET, SO_REUSEADDR, true);
  if (endpoint.storage.ss_family == AF_INET6) {
    set_flag(socket, IPPROTO_IPV6, IPV6_V6ONLY, !both_families);
  }
  if (bind(socket.get(), endpoint.get(), endpoint.size) == 0 &&
      listen(socket.get(), SOMAXCONN) == 0) {
    return socket;
  }
  return {};
}

bool lacks_family(int error) { return error == EAFNOSUPPORT || error == EADDRNOTAVAIL; }

}  // namespace

Address Endpoint::address() const {
  std::array<char, NI_MAXHOST> host{};
  std::array<char, NI_MAXSERV> port{'0'};
  getnameinfo(get(), size, host.data(), host.size(), port.data(), port.size(),
              NI_NUMERICHOST | NI_NUMERICSERV);
  std::string_view name = host.data();
  if (name.starts_with("::ffff:") && name.find('.') != std::string_view::npos)
    name.remove_prefix(7);
  return {std::string(name), static_cast<std::uint16_t>(std::stoi(port.data()))};
}

std::string Endpoint::source() const {
  std::string host = address().host;
  if (host.find(':') == std::string::npos) return host;
  sockaddr_in6 ipv6{};
  std::memcpy(&ipv6, &storage, sizeof(ipv6));
  return std::string(as_chars(ByteView(ipv6.sin6_addr.s6_addr).first(8)));
}

std::vector<Endpoint> resolve_numeric(const Address& address) {
  std::vector<Endpoint> endpoints;
  look_up(address, AI_NUMERICHOST, endpoints);
  return endpoints;
}

std::vector<Endpoint> resolve(const Address& address) {
  std::vector<Endpoint> endpoints;
  if (const int error = look_up(address, 0, endpoints); error != 0) {
    fail(ErrorCode::failed, "cannot resolve {}: {}", address.host, gai_strerror(error));
  }
  return endpoints;
}

std::vector<Descriptor> listen_tcp(const std::vector<Address>& addresses) {
  std::vector<Descriptor> sockets;
  for (const Address& address : addresses) {
    // Where IPv4 has an entry of its own on this port, the wildcard must leave it room.
    const bool both_families =
        address.host == "::" && std::ranges::none_of(addresses, [&](const Address& other) {
          return other.port == address.port && other.host == "0.0.0.0";
        });
    const std::size_t before = sockets.size();
    int cause = 0;
    for (const Endpoint& endpoint : resolve(address)) {
      Descriptor socket = try_listen(endpoint, both_families);
      if (!socket && both_families && lacks_family(errno)) {
        socket = try_listen(resolve_numeric({"0.0.0.0", address.port}).at(0), false);
      }
      if (socket) {
        sockets.push_back(std::move(socket));
      } else if (cause == 0 || lacks_family(cause)) {
        cause = errno;
      }
    }
    // A name may also stand for an address of a family that this host lacks.
    if (sockets.size() == before || (cause != 0 && !lacks_family(cause))) {
      fail(ErrorCode::failed, "cannot listen on {}: {}; change listen in the configuration",
           to_string(address), errno_text(cause));
    }
  }
  return sockets;
}

Descriptor listen_unix(const Path& path) {
  const SocketName name(path);
  sockaddr_un address{.sun_family = AF_UNIX};
  name.get().copy(address.sun_path, sizeof(address.sun_path) - 1);
  Descriptor socket = open_socket(AF_UNIX);
  unlink(path.c_str());
  // Nobody can connect before listen(), so the mode is in place in time, whatever the umask.
  if (!socket || bind(socket.get(), reinterpret_cast<sockaddr*>(&address), sizeof(address)) != 0 ||
      chmod(path.c_str(), 0660) != 0 || listen(socket.get(), SOMAXCONN) != 0) {
    fail(ErrorCode::failed, "cannot listen on {}: {}; check runtime_dir", printable(path.string()),
         errno_text());
  }
  return socket;
}

Address local_address(const Descriptor& socket) {
  Endpoint endpoint;
  getsockname(socket.get(), endpoint.get(), &endpoint.size);
  return endpoint.address();
}

Descriptor start_connect(const Endpoint& endpoint) {
  Descriptor socket = open_socket(endpoint.storage.ss_family);
  if (!socket || connect(socket.get(), endpoint.get(), endpoint.size) == 0 ||
      errno == EINPROGRESS) {
    return socket;
  }
  return {};
}

int connect_error(int socket) {
  int error = 0;
  socklen_t size = sizeof(error);
  return getsockopt(socket, SOL_SOCKET, SO_ERROR, &error, &size) == 0 ? error : errno;
}

void send_without_delay(const Descriptor& socket) {
  set_flag(socket, IPPROTO_TCP, TCP_NODELAY, true);
}

}  // namespace treekey
