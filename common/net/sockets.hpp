#pragma once

#include "common/config/address.hpp"
#include "common/net/interface_watch.hpp"

/// Naming, listening and accepting.
namespace treekey {

/// Numeric. An IPv4 caller on a socket for both families shows as IPv4.
Address to_address(const tcp::endpoint& endpoint);
/// What counts as one caller: an IPv4 address, or the /64 of an IPv6 one.
std::string source_of(const tcp::endpoint& endpoint);

/// Blocks on DNS, unless `host` is an IP address. Throws if there is no answer.
std::vector<asio::ip::address> look_up(const std::string& host);

/// Opens `acceptor` and makes it listen. `both_families` is for "[::]".
SocketError try_listen(tcp::acceptor& acceptor, const tcp::endpoint& endpoint, bool both_families);

/// "[::]" serves both families, or IPv4 alone where there is no IPv6. Any other address means only
/// itself. An error ends with `remedy`.
std::vector<tcp::acceptor> listen_tcp(
    asio::io_context& context, const std::vector<Address>& addresses,
    std::string_view remedy = "change listen in the configuration");

/// The loop of accept_all(). It keeps `watch` alive while it runs.
template <typename Acceptor, typename Accepted>
Task<> accept_until_closed(Acceptor& acceptor, Accepted accepted,
                           std::function<bool(const SocketError&)> starved,
                           [[maybe_unused]] std::optional<InterfaceWatch> watch) {
  while (acceptor.is_open()) {
    SocketError error;
    typename Acceptor::endpoint_type from;
    typename Acceptor::protocol_type::socket socket(acceptor.get_executor());
    co_await acceptor.async_accept(socket, from, into(error));
    const int cause = error.value();
    if (!error) {
      accepted(std::move(socket), from);
    } else if (cause == EMFILE || cause == ENFILE || cause == ENOBUFS || cause == ENOMEM) {
      // Linux reports this even with no caller waiting.
      co_await acceptor.async_wait(Acceptor::wait_read, into(error));
      if (!error && !starved(SocketError(cause, boost::system::system_category()))) {
        co_await pause(acceptor.get_executor(), std::chrono::milliseconds(100));
      }
    }
  }
}

/// Calls `accepted` with each socket and its remote endpoint, until the acceptor is closed. When
/// the process is out of descriptors or memory, `starved` may free some and return true. Otherwise
/// accepting pauses briefly, and callers wait in the backlog. A listener on a link-local address
/// outlives its interface; see InterfaceWatch.
template <typename Acceptor, typename Accepted>
Task<> accept_all(Acceptor& acceptor, Accepted accepted,
                  std::function<bool(const SocketError&)> starved) {
  // The watch starts here and not in the task, since the interface may be gone when that first
  // runs.
  std::optional<InterfaceWatch> watch;
  if constexpr (std::is_same_v<Acceptor, tcp::acceptor>) watch.emplace(acceptor);
  return accept_until_closed(acceptor, std::move(accepted), std::move(starved), std::move(watch));
}

/// Makes a connected socket send at once, and fail rather than block.
void make_prompt(tcp::socket& socket);

/// Raises the limit on open files as far as it goes, and returns it.
std::size_t raise_descriptor_limit();

}  // namespace treekey
