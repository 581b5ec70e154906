#pragma once

#include <sys/socket.h>

#include <string>
#include <vector>

#include "common/config/address.hpp"
#include "common/util/files.hpp"

/// Making and naming sockets. All of them are non-blocking.
namespace treekey {

struct Endpoint {
  sockaddr_storage storage{};
  socklen_t size = sizeof(storage);

  sockaddr* get() { return reinterpret_cast<sockaddr*>(&storage); }
  [[nodiscard]] const sockaddr* get() const { return reinterpret_cast<const sockaddr*>(&storage); }
  /// Numeric. An IPv4 caller on a socket for both families shows as IPv4.
  [[nodiscard]] Address address() const;
  /// What counts as one caller: an IPv4 address, or the /64 of an IPv6 one.
  [[nodiscard]] std::string source() const;
};

/// Empty if the host is not an IP address. Never blocks.
std::vector<Endpoint> resolve_numeric(const Address& address);
/// May block on DNS. Throws if there is no answer.
std::vector<Endpoint> resolve(const Address& address);

/// "[::]" serves both families, or IPv4 alone where there is no IPv6. Any other address means only
/// itself.
std::vector<Descriptor> listen_tcp(const std::vector<Address>& addresses);
/// Replaces a stale socket file. The socket's owner and group may connect.
Descriptor listen_unix(const Path& path);
Address local_address(const Descriptor& socket);

/// Starts to connect. The socket becomes writable when connect_error() has the result. An empty
/// descriptor, with errno set, is a failure at once.
Descriptor start_connect(const Endpoint& endpoint);
int connect_error(int socket);
void send_without_delay(const Descriptor& socket);

}  // namespace treekey
