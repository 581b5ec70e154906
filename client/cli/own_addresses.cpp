#include "client/cli/own_addresses.hpp"

#include <ifaddrs.h>
#include <net/if.h>
#include <unistd.h>

#include <algorithm>
#include <boost/asio/ip/address.hpp>
#include <climits>
#include <cstring>
#include <fstream>
#include <memory>

#include "client/cli/setup.hpp"
#include "common/util/text.hpp"

namespace treekey::cli {
namespace {

using IpAddress = boost::asio::ip::address;

struct InterfaceAddress {
  IpAddress ip;
  bool is_wireguard;
};

std::string host_name() {
  std::array<char, HOST_NAME_MAX + 1> name{};
  return gethostname(name.data(), name.size() - 1) == 0 ? to_lower(name.data()) : "";
}

/// The kernel says so in sysfs. wireguard-go makes a plain TUN device, and a socket with its name.
bool is_wireguard_interface(const std::string& label) {
  const std::string name = label.substr(0, label.find(':'));
  std::ifstream properties("/sys/class/net/" + name + "/uevent");
  for (std::string line; std::getline(properties, line);) {
    if (line == "DEVTYPE=wireguard") return true;
  }
  return present("/var/run/wireguard/" + name + ".sock");
}

std::optional<IpAddress> ip_in(const sockaddr* address) {
  if (address != nullptr && address->sa_family == AF_INET) {
    sockaddr_in v4{};
    std::memcpy(&v4, address, sizeof v4);
    return boost::asio::ip::address_v4(ntohl(v4.sin_addr.s_addr));
  }
  if (address == nullptr || address->sa_family != AF_INET6) return std::nullopt;
  sockaddr_in6 v6{};
  std::memcpy(&v6, address, sizeof v6);
  return boost::asio::ip::address_v6(std::to_array(v6.sin6_addr.s6_addr));
}

/// Of the interfaces that are up and have a carrier.
std::vector<InterfaceAddress> interface_addresses() {
  ifaddrs* first = nullptr;
  if (getifaddrs(&first) != 0) return {};
  const std::unique_ptr<ifaddrs, decltype([](ifaddrs* all) { freeifaddrs(all); })> owner(first);
  std::vector<InterfaceAddress> found;
  for (const ifaddrs* each = first; each != nullptr; each = each->ifa_next) {
    const std::optional<IpAddress> ip = ip_in(each->ifa_addr);
    if (!ip || (each->ifa_flags & IFF_RUNNING) == 0) continue;
    found.push_back({*ip, is_wireguard_interface(each->ifa_name)});
  }
  return found;
}

bool is_in_network(const IpAddress& ip, std::uint32_t network, int prefix_bits) {
  return ip.is_v4() && (ip.to_v4().to_uint() ^ network) >> (32 - prefix_bits) == 0;
}

bool is_link_local(const IpAddress& ip) {
  return ip.is_v6() ? ip.to_v6().is_link_local() : is_in_network(ip, 0xa9fe'0000, 16);
}

/// RFC 1918, 6598 and 4193.
bool is_private(const IpAddress& ip) {
  if (ip.is_v6()) return (ip.to_v6().to_bytes().front() & 0xfe) == 0xfc;
  return is_in_network(ip, 0x0a00'0000, 8) || is_in_network(ip, 0xac10'0000, 12) ||
         is_in_network(ip, 0xc0a8'0000, 16) || is_in_network(ip, 0x6440'0000, 10);
}

/// Those that another host might dial: the public ones first, and otherwise in the kernel's order.
std::vector<IpAddress> reachable_ips() {
  std::vector<IpAddress> ips;
  std::vector<IpAddress> private_ips;
  for (const InterfaceAddress& each : interface_addresses()) {
    if (each.is_wireguard || each.ip.is_loopback() || is_link_local(each.ip)) continue;
    (is_private(each.ip) ? private_ips : ips).push_back(each.ip);
  }
  ips.insert(ips.end(), private_ips.begin(), private_ips.end());
  return ips;
}

/// "[::]" serves both families.
bool covers(const Address& listen, const IpAddress& ip) {
  boost::system::error_code is_name;
  return listen.host == "::" || (listen.host == "0.0.0.0" && ip.is_v4()) ||
         (boost::asio::ip::make_address(listen.host, is_name) == ip && !is_name);
}

std::optional<std::string> dialable_host_name() {
  const std::string name = host_name();
  if (name.substr(0, name.find('.')) == "localhost") return std::nullopt;
  try {
    return Address::parse(name).host;
  } catch (const Error&) {
    return std::nullopt;
  }
}

}  // namespace

bool is_wildcard(const Address& address) {
  return address.host == "::" || address.host == "0.0.0.0";
}

std::string suggest_own_name() {
  std::string name = host_name();
  name.resize(std::min(name.find('.'), name.size()));
  try {
    check_peer_name(name);
    return name;
  } catch (const Error&) {
    return "inviter";
  }
}

std::vector<Address> find_own_addresses(const std::vector<Address>& listen) {
  std::vector<Address> found;
  const auto add = [&](const Address& address) {
    if (std::ranges::count(found, address) == 0) found.push_back(address);
  };
  const auto wildcard = std::ranges::find_if(listen, is_wildcard);
  if (const auto name = dialable_host_name(); name && wildcard != listen.end()) {
    add({*name, wildcard->port});
  }
  for (const IpAddress& ip : reachable_ips()) {
    for (const Address& bound : listen) {
      if (covers(bound, ip)) add({ip.to_string(), bound.port});
    }
  }
  if (found.empty()) std::ranges::remove_copy_if(listen, std::back_inserter(found), is_wildcard);
  return found;
}

}  // namespace treekey::cli
