#pragma once

#include <algorithm>
#include <string_view>

/// A load balancer can send a PROXY protocol header ahead of a connection's own bytes. treekey does
/// not speak that protocol, but names it, since TLS alone reports only a wrong version number.
namespace treekey {

/// As long as the header of a TLS record, which is all that OpenSSL reads before it gives up.
constexpr std::size_t proxy_header_min_size = 5;

/// The cause and the remedy, to follow a colon in a message.
constexpr std::string_view proxy_header_advice =
    "it sent a PROXY protocol header, which treekey does not accept; make the load balancer pass "
    "TCP through unchanged (remove send-proxy in HAProxy, or proxy_protocol in nginx)";

/// Whether a connection's first bytes start a header of version 1 (text) or version 2 (binary).
/// Fewer than proxy_header_min_size bytes never do.
constexpr bool starts_proxy_header(std::string_view first_bytes) {
  using namespace std::string_view_literals;
  const auto starts = [&](std::string_view signature) {
    const std::size_t size = std::min(first_bytes.size(), signature.size());
    return size >= proxy_header_min_size && first_bytes.starts_with(signature.substr(0, size));
  };
  return starts("PROXY "sv) || starts("\r\n\r\n\0\r\nQUIT\n"sv);
}

}  // namespace treekey
