#include "common/config/address.hpp"

#include <arpa/inet.h>

#include <charconv>

#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey {
namespace {

constexpr std::size_t longest_host_name = 253;
constexpr std::size_t longest_label = 63;

bool is_ip_address(int family, const std::string& text) {
  in6_addr unused{};
  return inet_pton(family, text.c_str(), &unused) == 1;
}

bool made_of(std::string_view text, std::string_view letters) {
  return !text.empty() && text.find_first_not_of(letters) == std::string_view::npos;
}

bool is_name(std::string_view text) {
  return text.size() <= longest_host_name &&
         made_of(to_lower(text), "abcdefghijklmnopqrstuvwxyz0123456789._-");
}

// A name of digits and dots alone must be a whole IPv4 address: the resolver would take "7423",
// "10.1" and "010.0.0.1" for addresses that nobody meant.
bool is_host(const std::string& host) {
  return is_name(host) && (!made_of(host, "0123456789.") || is_ip_address(AF_INET, host));
}

bool is_ipv6(const std::string& host) {
  const std::size_t zone = host.find('%');
  return made_of(host.substr(0, zone), "0123456789abcdefABCDEF:.") &&
         is_ip_address(AF_INET6, host.substr(0, zone)) &&
         (zone == std::string::npos || is_name(host.substr(zone + 1)));
}

}  // namespace

Address Address::parse(std::string_view text, std::uint16_t implied_port) {
  text = trim(text);
  if (text.find("://") != std::string_view::npos) {  // not repeated, since it may hold a password
    reject(R"(that is a URL; give only its host and port, like "bob.example:{}")", implied_port);
  }
  if (std::min(text.find('.'), text.size()) > longest_label &&
      find_token_bytes(text) != std::string_view::npos) {
    reject(R"(that is a token, and no address; give it to "treekey join" on standard input)");
  }
  const bool bracketed = text.starts_with('[') && text.find(']') != std::string_view::npos;
  const std::size_t end = std::min(bracketed ? text.find(']') + 1 : text.find(':'), text.size());
  const std::string host(bracketed ? text.substr(1, end - 2) : trim(text.substr(0, end)));
  const std::string_view rest = trim(text.substr(end));
  if (!bracketed && text.find(':') != text.rfind(':')) {
    reject("{} has several colons; write an IPv6 address in brackets, like \"[2001:db8::1]:{}\"",
           quote(text), implied_port);
  }
  if (!(bracketed ? is_ipv6(host) : is_host(host)) || !(rest.empty() || rest.starts_with(':'))) {
    reject(R"(that is not an address; write one like "bob.example:{0}", "192.0.2.1:{0}" or )"
           R"("[::]:{0}")",
           implied_port);
  }
  const std::size_t zone = std::min(host.find('%'), host.size());
  Address address{to_lower(host.substr(0, zone)) + host.substr(zone), implied_port};
  if (!rest.empty()) {
    const std::string_view port = trim(rest.substr(1));
    const auto [stop, error] = std::from_chars(port.begin(), port.end(), address.port);
    if (error != std::errc() || stop != port.end()) {
      reject("{} is not a port; choose a number from 1 to 65535", quote(port));
    }
  }
  return address;
}

Address Address::parse_to_dial(std::string_view text) {
  Address address = parse(text);
  if (address.port == 0) reject("port 0 cannot be dialled; give the port that the peer listens on");
  return address;
}

std::string to_string(const Address& address) {
  if (address.host.find(':') == std::string::npos) {
    return fmt::format("{}:{}", address.host, address.port);
  }
  return fmt::format("[{}]:{}", address.host, address.port);
}

}  // namespace treekey
