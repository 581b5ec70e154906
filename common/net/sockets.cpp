#include "common/net/sockets.hpp"

#include <sys/resource.h>

#include <algorithm>
#include <boost/asio/ip/v6_only.hpp>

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

SocketError try_listen(asio::io_context& context, const tcp::endpoint& endpoint, bool both_families,
                       std::vector<tcp::acceptor>& acceptors) {
  try {
    tcp::acceptor acceptor(context, endpoint.protocol());
    acceptor.set_option(tcp::acceptor::reuse_address(true));
    if (endpoint.address().is_v6()) acceptor.set_option(asio::ip::v6_only(!both_families));
    acceptor.bind(endpoint);
    acceptor.listen();
    acceptors.push_back(std::move(acceptor));
    return {};
  } catch (const boost::system::system_error& error) {
    return error.code();
  }
}

}  // namespace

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
  asio::io_context context(1);
  SocketError error;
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
    for (const address& host : look_up(wanted.host)) {
      SocketError error = try_listen(context, {host, wanted.port}, both_families, acceptors);
      if (both_families && lacks_family(error)) {
        error = try_listen(context, {tcp::v4(), wanted.port}, false, acceptors);
      }
      if (error && (!cause || lacks_family(cause))) cause = error;
    }
    // A name may also stand for an address of a family that this host lacks.
    if (acceptors.size() == before || (cause && !lacks_family(cause))) {
      fail(ErrorCode::failed, "cannot listen on {}: {}; {}", to_string(wanted), cause.message(),
           remedy);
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
  return files.rlim_max;
}

}  // namespace treekey
