#pragma once

#include <cstdint>
#include <string>
#include <string_view>

namespace treekey {

constexpr std::uint16_t default_port = 7423;

/// A host name or an IP address, and a TCP port.
struct Address {
  std::string host;  ///< in lower case, without brackets
  std::uint16_t port = default_port;

  /// "host", "host:port", "[v6]" or "[v6]:port".
  static Address parse(std::string_view text, std::uint16_t implied_port = default_port);
  /// The same, but port 0 is refused.
  static Address parse_to_dial(std::string_view text);

  bool operator==(const Address&) const = default;
};

std::string to_string(const Address& address);

}  // namespace treekey
