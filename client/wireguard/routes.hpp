#pragma once

#include <sys/types.h>

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace treekey::wireguard {

/// As the kernel takes it.
struct IpAddress {
  std::vector<std::uint8_t> bytes;  ///< 4 or 16

  /// A zone, as in "fe80::1%eth0", is ignored.
  static std::optional<IpAddress> parse(std::string_view text);
  [[nodiscard]] bool shares_prefix(const IpAddress& other, int bits) const;
  bool operator==(const IpAddress&) const = default;
};

/// The daemon's TCP connection with a peer.
struct Flow {
  struct End {
    IpAddress address;
    std::uint16_t port = 0;

    bool operator==(const End&) const = default;
  };

  End local;
  End remote;
  uid_t user = 0;  ///< the daemon's, by which an "ip rule" may route

  bool operator==(const Flow&) const = default;
};

/// Whether the connection has an address of the interface, or the kernel routes it through there.
/// Throws if the kernel will not say.
bool runs_through(const Flow& flow, const std::string& interface);

}  // namespace treekey::wireguard
