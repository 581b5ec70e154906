#include "common/net/sockets.hpp"

#include <sys/resource.h>

#include <algorithm>
#include <boost/asio/ip/v6_only.hpp>

#include "common/config/zones.hpp"
#include "common/util/bytes.hpp"
#include "common/util/fail.hpp"

namespace treekey {
namespace {

using asio::ip::address;

address unmapped(const address& host) {
  if (!host.is_v6() || !host.to_v6().is_v4_mapped()) return host;
  return asio::ip::make_address_v4(asio::ip::v4_mapped, host.to_v6());
}

bool lacks_family(const SocketError& error) {
  return error.value() == EAFNOSUPPORT || error.value() == EADDRNOTAVAIL;
}

SocketError add_listener(asio::io_context& context, const tcp::endpoint& endpoint,
                         bool both_families, std::vector<tcp::acceptor>& acceptors) {
  tcp::acceptor acceptor(context);
  const SocketError error = try_listen(acceptor, endpoint, both_families);
  if (!error) acceptors.push_back(std::move(acceptor));
  return error;
}

}  // namespace

SocketError try_listen(tcp::acceptor& acceptor, const tcp::endpoint& endpoint, bool both_families) {
  try {
    acceptor.open(endpoint.protocol());
    acceptor.set_option(tcp::acceptor::reuse_address(true));
    if (endpoint.address().is_v6()) acceptor.set_option(asio::ip::v6_only(!both_families));
    acceptor.bind(endpoint);
    acceptor.listen();
    return {};
  } catch (const boost::system::system_error& error) {
    return error.code();
  }
}

Address to_address(const tcp::endpoint& endpoint) {
  return {unmapped(endpoint.address()).to_string(), endpoint.port()};
}

std::string source_of(const tcp::endpoint& endpoint) {
  const address host = unmapped(endpoint.address());
  if (host.is_v4()) return host.to_string();
  const auto bytes = host.to_v6().to_bytes();
  return std::string(as_chars(ByteView(bytes).first(8)));
}

std::vector<address> look_up(const std::string& host) {
  if (const std::optional<std::string> problem = find_zone_problem(host)) {
    fail(ErrorCode::failed, "cannot use [{}]: {}", host, *problem);
  }
  SocketError error;
  // A dial ignores a zone on an address that needs none. So does this, unlike getaddrinfo().
  const address literal = asio::ip::make_address(host, error);
  if (!error) return {literal};
  asio::io_context context(1);
  std::vector<address> found;
  for (const auto& entry : tcp::resolver(context).resolve(host, "0", error)) {
    const address each = entry.endpoint().address();
    if (std::ranges::count(found, each) == 0) found.push_back(each);
  }
  if (found.empty()) fail(ErrorCode::failed, "cannot resolve {}: {}", host, error.message());
  return found;
}

std::vector<tcp::acceptor> listen_tcp(asio::io_context& context,
                                      const std::vector<Address>& addresses,
                                      std::string_view remedy) {
  std::vector<tcp::acceptor> acceptors;
  for (const Address& wanted : addresses) {
    // Where IPv4 has an entry of its own on this port, the wildcard must leave it room.
    const bool both_families =
        wanted.host == "::" && std::ranges::count(addresses, Address{"0.0.0.0", wanted.port}) == 0;
    const std::size_t before = acceptors.size();
    SocketError cause;
    address failed_host;
    for (const address& host : look_up(wanted.host)) {
      SocketError error = add_listener(context, {host, wanted.port}, both_families, acceptors);
      if (both_families && lacks_family(error)) {
        error = add_listener(context, {tcp::v4(), wanted.port}, false, acceptors);
      }
      if (error && (!cause || lacks_family(cause))) {
        cause = error;
        failed_host = host;
      }
    }
    // A name may also stand for an address of a family that this host lacks.
    if (acceptors.size() == before || (cause && !lacks_family(cause))) {
      // A name may stand for a link-local address, and then it brings no zone.
      fail(ErrorCode::failed, "cannot listen on {}: {}", to_string(wanted),
           find_zone_problem(failed_host.to_string())
               .value_or(fmt::format("{}; {}", cause.message(), remedy)));
    }
  }
  return acceptors;
}

void make_prompt(tcp::socket& socket) {
  ignore_failure([&] {
    socket.non_blocking(true);
    socket.set_option(tcp::no_delay(true));
  });
}

std::size_t raise_descriptor_limit() {
  rlimit files{};
  getrlimit(RLIMIT_NOFILE, &files);
  files.rlim_cur = files.rlim_max;
  setrlimit(RLIMIT_NOFILE, &files);
  return static_cast<std::size_t>(std::min<rlim_t>(files.rlim_max, SIZE_MAX));
}

}  // namespace treekey
