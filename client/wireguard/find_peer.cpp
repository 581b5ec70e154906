// The value of --wireguard: a WireGuard public key, or a tunnel address that stands for one.

#include <fmt/ranges.h>

#include <algorithm>
#include <charconv>
#include <set>

#include "client/wireguard/commands.hpp"
#include "client/wireguard/interface.hpp"
#include "client/wireguard/routes.hpp"
#include "common/config/wireguard_key.hpp"
#include "common/util/fail.hpp"
#include "common/util/log.hpp"

namespace treekey::wireguard {
namespace {

/// The prefix length of an allowed IP such as "10.0.0.0/24", if that network has the address.
std::optional<int> match_prefix(std::string_view network, const IpAddress& address) {
  const std::vector<std::string_view> parts = split(network, '/');
  const std::optional<IpAddress> start =
      parts.size() == 2 ? IpAddress::parse(parts[0]) : std::nullopt;
  if (!start) return std::nullopt;
  int bits = 0;
  std::from_chars(parts[1].begin(), parts[1].end(), bits);
  return start->shares_prefix(address, bits) ? std::optional(bits) : std::nullopt;
}

/// For each interface, the peer to which it would send a packet for the address: the one with the
/// longest prefix.
std::map<std::string, std::string> peers_with(const IpAddress& address) {
  const WipedVector<char> listing = run_wg({"show", "all", "allowed-ips"});
  std::map<std::string, std::string> keys;
  std::map<std::string, int> longest;
  for (const std::string_view line : split(view(listing), '\n')) {
    const std::vector<std::string_view> fields = split(line, '\t');
    if (fields.size() != 3) continue;
    const std::string interface(fields[0]);
    for (const std::string_view network : split(fields[2], ' ')) {
      const std::optional<int> bits = match_prefix(network, address);
      if (!bits || (longest.contains(interface) && longest[interface] >= *bits)) continue;
      longest[interface] = *bits;
      keys[interface] = fields[1];
    }
  }
  return keys;
}

std::string peer_with(const IpAddress& address, std::string_view text) {
  std::map<std::string, std::string> keys;
  try {
    keys = peers_with(address);
  } catch (const Error& error) {
    fail(error.code(),
         "{}; looking up a tunnel address needs wireguard-tools and sudo, or else give --wireguard "
         "the peer's WireGuard public key",
         error.what());
  }
  if (keys.empty()) {
    reject(
        R"(no WireGuard peer has {} in its allowed IPs; give the other end's tunnel address, as )"
        R"("sudo wg show" lists it once the interface is up, or its public key)",
        text);
  }
  std::set<std::string> distinct;
  std::vector<std::string> candidates;
  for (const auto& [interface, key] : keys) {
    distinct.insert(key);
    candidates.push_back(fmt::format("{} on {}", key, interface));
  }
  if (distinct.size() == 1) return *distinct.begin();
  reject(
      "several WireGuard peers have {} in their allowed IPs: {}; give --wireguard the public key "
      "of one",
      text, fmt::join(candidates, ", "));
}

/// The key goes into a file that everybody can read, so a private key must not get that far. A host
/// may have no WireGuard yet, and then there is nothing to check.
void check_is_a_peers_key(const std::string& key) {
  WipedVector<char> own_keys;
  WipedVector<char> peers;
  WipedVector<char> public_key_if_private;
  try {
    own_keys = run_wg({"show", "all", "public-key"});
    peers = run_wg({"show", "all", "peers"});
    public_key_if_private = run_wg({"pubkey"}, as_bytes(key));
  } catch (const Error&) {
    return;
  }
  const auto lists = [](const WipedVector<char>& listing, std::string_view wanted) {
    return view(listing).find(wanted) != std::string_view::npos;
  };
  if (lists(peers, key)) return;
  const std::string_view derived = trim(view(public_key_if_private));
  const bool is_private = !derived.empty() && (lists(own_keys, derived) || lists(peers, derived));
  if (is_private || lists(own_keys, key)) {
    reject(R"(--wireguard was given {}; give the other end's public key, from "sudo wg show")",
           is_private ? "a private key" : "this host's own key");
  }
  log::write(log::Level::warning,
             "no WireGuard interface here has a peer with that key yet, so the tunnel waits until "
             "one does");
}

}  // namespace

std::string find_wireguard_peer(const std::string& key_or_address) {
  if (const std::optional<std::string> key = parse_wireguard_key(key_or_address)) {
    check_is_a_peers_key(*key);
    return *key;
  }
  // As wg0.conf has it, the address may come with a prefix length.
  const std::string_view text = trim(key_or_address).substr(0, trim(key_or_address).find('/'));
  if (const std::optional<IpAddress> address = IpAddress::parse(text))
    return peer_with(*address, text);
  reject(
      R"(--wireguard needs the other end's tunnel address, like 10.0.0.2, or its WireGuard public )"
      R"(key, 32 bytes in base64; "sudo wg show" lists both)");
}

}  // namespace treekey::wireguard
