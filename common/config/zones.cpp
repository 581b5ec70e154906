#include "common/config/zones.hpp"

#include <arpa/inet.h>
#include <net/if.h>

#include <array>
#include <charconv>

#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey {
namespace {

bool is_link_local(const std::string& text) {
  in6_addr address{};
  return inet_pton(AF_INET6, text.c_str(), &address) == 1 && IN6_IS_ADDR_LINKLOCAL(&address);
}

std::string advice_on_missing_zone(const std::string& host) {
  return fmt::format(
      R"(a link-local address needs a zone, which names an interface of this host; write it like )"
      R"("[{}%eth0]", with a name from "ip link")",
      host);
}

/// A zone is an interface's name or its index. False if the system cannot tell, as when the process
/// is out of descriptors.
bool is_unknown_zone(std::string_view zone) {
  if (if_nametoindex(std::string(zone).c_str()) != 0 || errno != ENODEV) return false;
  unsigned index = 0;
  const auto [end, error] = std::from_chars(zone.begin(), zone.end(), index);
  return error != std::errc() || end != zone.end() || interface_name(index).empty();
}

}  // namespace

std::string interface_name(unsigned index) {
  std::array<char, IF_NAMESIZE> name{};
  return if_indextoname(index, name.data()) != nullptr ? name.data() : "";
}

void check_zone_is_given(const Address& address) {
  if (!is_link_local(address.host)) return;
  reject("cannot use {}: {}", to_string(address), advice_on_missing_zone(address.host));
}

std::optional<std::string> find_zone_problem(const std::string& host) {
  const std::size_t mark = host.find('%');
  if (!is_link_local(host.substr(0, mark))) return std::nullopt;
  if (mark == std::string::npos) return advice_on_missing_zone(host);
  const std::string zone = host.substr(mark + 1);
  if (!is_unknown_zone(zone)) return std::nullopt;
  return fmt::format(
      R"(this host has no interface {}; create it, or put a name from "ip link" after the %)",
      quote(zone));
}

}  // namespace treekey
