#include "client/wireguard/routes.hpp"

#include <arpa/inet.h>
#include <ifaddrs.h>
#include <linux/rtnetlink.h>
#include <net/if.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <memory>

#include "common/util/fail.hpp"
#include "common/util/files.hpp"

namespace treekey::wireguard {
namespace {

template <typename Value>
ByteView bytes_of(const Value& value) {
  return {reinterpret_cast<const std::uint8_t*>(&value), sizeof value};
}

template <typename Value>
Value value_at(ByteView bytes) {
  Value value{};
  std::memcpy(&value, bytes.data(), std::min(sizeof value, bytes.size()));
  return value;
}

bool is_same_address(const sockaddr* listed, const IpAddress& address) {
  if (listed == nullptr) return false;
  if (listed->sa_family == AF_INET) {
    return std::ranges::equal(bytes_of(reinterpret_cast<const sockaddr_in*>(listed)->sin_addr),
                              address.bytes);
  }
  return listed->sa_family == AF_INET6 &&
         std::ranges::equal(bytes_of(reinterpret_cast<const sockaddr_in6*>(listed)->sin6_addr),
                            address.bytes);
}

/// The names of the interfaces that have the address.
std::vector<std::string> interfaces_with(const IpAddress& address) {
  ifaddrs* first = nullptr;
  if (getifaddrs(&first) != 0)
    fail(ErrorCode::failed, "cannot list the addresses: {}", errno_text());
  const std::unique_ptr<ifaddrs, void (*)(ifaddrs*)> owner(first, freeifaddrs);
  std::vector<std::string> names;
  for (const ifaddrs* each = first; each != nullptr; each = each->ifa_next) {
    const std::string_view label = each->ifa_name;
    if (is_same_address(each->ifa_addr, address))
      names.emplace_back(label.substr(0, label.find(':')));
  }
  return names;
}

/// The request of "ip route get REMOTE from LOCAL uid USER ipproto tcp sport PORT dport PORT"; see
/// rtnetlink(7).
std::vector<std::uint8_t> route_request(const Flow& flow, bool with_source) {
  std::vector<std::uint8_t> request(NLMSG_SPACE(sizeof(rtmsg)));
  const auto add = [&](unsigned short type, ByteView value) {
    const rtattr attribute{static_cast<unsigned short>(RTA_LENGTH(value.size())), type};
    const std::size_t start = request.size();
    request.resize(start + RTA_SPACE(value.size()));
    std::ranges::copy(bytes_of(attribute), request.data() + start);
    std::ranges::copy(value, request.data() + start + RTA_LENGTH(0));
  };
  const auto bits = static_cast<unsigned char>(8 * flow.remote.address.bytes.size());
  rtmsg route{};
  route.rtm_family = bits == 32 ? AF_INET : AF_INET6;
  route.rtm_dst_len = bits;
  add(RTA_DST, flow.remote.address.bytes);
  if (with_source) {
    route.rtm_src_len = bits;
    add(RTA_SRC, flow.local.address.bytes);
  }
  add(RTA_UID, bytes_of(std::uint32_t{flow.user}));
  add(RTA_IP_PROTO, bytes_of(std::uint8_t{IPPROTO_TCP}));
  add(RTA_SPORT, bytes_of(htons(flow.local.port)));
  add(RTA_DPORT, bytes_of(htons(flow.remote.port)));
  const nlmsghdr header{static_cast<std::uint32_t>(request.size()), RTM_GETROUTE, NLM_F_REQUEST, 0,
                        0};
  std::ranges::copy(bytes_of(header), request.data());
  std::ranges::copy(bytes_of(route), request.data() + NLMSG_LENGTH(0));
  return request;
}

/// The index of the interface by which the route leaves, or nothing if there is no route.
std::optional<unsigned> ask_for_route(ByteView request) {
  const Descriptor kernel(socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_ROUTE));
  std::array<std::uint8_t, 4096> buffer{};
  // The kernel has answered by the time send() returns.
  const bool sent = kernel && send(kernel.get(), request.data(), request.size(), 0) >= 0;
  const ssize_t size = sent ? recv(kernel.get(), buffer.data(), buffer.size(), MSG_DONTWAIT) : -1;
  if (size < 0) fail(ErrorCode::failed, "cannot ask the kernel for a route: {}", errno_text());
  const ByteView answer = ByteView(buffer).first(size);
  if (value_at<nlmsghdr>(answer).nlmsg_type != RTM_NEWROUTE) {
    const int cause = -value_at<nlmsgerr>(answer.subspan(NLMSG_LENGTH(0))).error;
    if (cause == ENETUNREACH || cause == EHOSTUNREACH) return std::nullopt;
    fail(ErrorCode::failed, "the kernel gives no route for a link: {}", errno_text(cause));
  }
  for (std::size_t at = NLMSG_SPACE(sizeof(rtmsg)); at + RTA_LENGTH(0) <= answer.size();) {
    const auto attribute = value_at<rtattr>(answer.subspan(at));
    if (attribute.rta_type == RTA_OIF)
      return value_at<std::uint32_t>(answer.subspan(at + RTA_LENGTH(0)));
    at += std::max<std::size_t>(RTA_ALIGN(attribute.rta_len), RTA_LENGTH(0));
  }
  return std::nullopt;
}

}  // namespace

std::optional<IpAddress> IpAddress::parse(std::string_view text) {
  const std::string plain(text.substr(0, text.find('%')));
  const bool is_v6 = plain.find(':') != std::string::npos;
  IpAddress address{std::vector<std::uint8_t>(is_v6 ? sizeof(in6_addr) : sizeof(in_addr))};
  if (inet_pton(is_v6 ? AF_INET6 : AF_INET, plain.c_str(), address.bytes.data()) != 1)
    return std::nullopt;
  return address;
}

bool IpAddress::shares_prefix(const IpAddress& other, int bits) const {
  if (bytes.size() != other.bytes.size()) return false;
  for (std::size_t i = 0; i < bytes.size() && bits > 0; ++i, bits -= 8) {
    if ((bytes[i] ^ other.bytes[i]) >> std::max(8 - bits, 0) != 0) return false;
  }
  return true;
}

bool runs_through(const Flow& flow, const std::string& interface) {
  const std::vector<std::string> holders = interfaces_with(flow.local.address);
  // An interface may borrow the address of another, and then only the route can tell.
  if (holders == std::vector{interface}) return true;
  // Such an address has a route on every interface, and the connection stays on the one it began
  // on.
  if (flow.remote.address.shares_prefix(IpAddress::parse("fe80::").value(), 10)) return false;
  // A daemon in a container has an address that the kernel here would refuse as a source.
  return ask_for_route(route_request(flow, !holders.empty())) == if_nametoindex(interface.c_str());
}

}  // namespace treekey::wireguard
