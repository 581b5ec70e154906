#include "client/wireguard/interface.hpp"

#include <net/if.h>

#include <charconv>
#include <list>
#include <ranges>

#include "client/os/process.hpp"
#include "common/config/wireguard_key.hpp"
#include "common/util/fail.hpp"

namespace treekey::wireguard {
namespace {

constexpr Duration wg_time_limit = std::chrono::seconds(3);
/// Each key takes a descriptor, and each peer's allowed IPs a part of the command line.
constexpr std::size_t keys_in_one_command = 100;
constexpr std::size_t allowed_ips_in_one_command = 100'000;

std::string unless_none(std::string_view field) {
  return field == "(none)" || field == "off" ? "" : std::string(field);
}

/// wg(8) gives the fields of "wg show INTERFACE dump".
WgPeer parse_peer(const std::vector<std::string_view>& fields) {
  std::int64_t seconds = 0;
  std::from_chars(fields[4].begin(), fields[4].end(), seconds);
  std::optional<Secret> key = from_base64(fields[1]);
  const bool has_key = key && key->size() == wireguard_key_size;
  return {.preshared_key = has_key ? std::move(*key) : Secret(wireguard_key_size),
          .last_handshake = WallTime(std::chrono::seconds(seconds)),
          .endpoint = unless_none(fields[2]),
          .allowed_ips = unless_none(fields[3]),
          .keepalive = unless_none(fields[7])};
}

/// One command removes the peer and adds it again, so a kill cannot leave the interface without it.
void add_arguments_to_remake(const std::string& key, const WgPeer& peer,
                             std::vector<std::string>& arguments) {
  arguments.insert(arguments.end(), {"remove", "peer", key});
  for (const auto& [setting, value] :
       {std::pair{"endpoint", &peer.endpoint}, std::pair{"allowed-ips", &peer.allowed_ips},
        std::pair{"persistent-keepalive", &peer.keepalive}}) {
    if (!value->empty()) arguments.insert(arguments.end(), {setting, *value});
  }
}

}  // namespace

Interface::Interface(std::string name) : name_(std::move(name)) {
  if (name_.empty()) reject("--interface is missing; name the WireGuard interface, like wg0");
  // "wg show" gives these two words a meaning of their own.
  if (name_ == "all" || name_ == "interfaces" || name_.size() >= IFNAMSIZ ||
      printable(name_) != name_ || name_.find('/') != std::string::npos) {
    reject(R"(--interface {} cannot name one; "wg show interfaces" lists them)", quote(name_));
  }
}

unsigned Interface::index() const { return if_nametoindex(name_.c_str()); }

InterfaceState Interface::read() const {
  const WipedVector<char> dump = wg("show", {"dump"});
  InterfaceState state;
  for (const std::string_view line : split(view(dump), '\n')) {
    const std::vector<std::string_view> fields = split(line, '\t');
    if (fields.size() >= 8) {
      state.peers.emplace(fields[0], parse_peer(fields));
    } else if (fields.size() >= 2) {
      state.public_key = parse_wireguard_key(fields[1]).value_or("");
    }
  }
  return state;
}

// "wg addconf" would take all the keys on one pipe, but it clears the allowed IPs of each peer.
void Interface::apply(const std::vector<KeyChange>& changes, const InterfaceState& state) const {
  for (auto change = changes.begin(); change != changes.end();) {
    std::vector<std::string> arguments;
    std::list<SecretPipe> keys;
    std::size_t size = 0;
    for (; change != changes.end() && keys.size() < keys_in_one_command &&
           size < allowed_ips_in_one_command;
         ++change) {
      const WgPeer& peer = state.peers.at(change->peer);
      arguments.insert(arguments.end(), {"peer", change->peer});
      if (change->ends_session && peer.can_end_session()) {
        add_arguments_to_remake(change->peer, peer, arguments);
        size += peer.allowed_ips.size();
      }
      const SecretPipe& key = keys.emplace_back(encode_for_wg(change->preshared_key).bytes());
      arguments.insert(arguments.end(), {"preshared-key", key.path()});
    }
    wg("set", std::move(arguments));
  }
}

WipedVector<char> Interface::wg(const std::string& verb, std::vector<std::string> arguments,
                                ByteView input) const {
  arguments.insert(arguments.begin(), {verb, name_});
  try {
    return run_wg(std::move(arguments), input);
  } catch (const Error& error) {
    fail(error.code(), "{}; this needs wireguard-tools, the interface {}, and CAP_NET_ADMIN",
         error.what(), name_);
  }
}

WipedVector<char> run_wg(std::vector<std::string> arguments, ByteView input) {
  arguments.insert(arguments.begin(), "wg");
  return output_of(arguments, input, wg_time_limit);
}

std::vector<std::string_view> split(std::string_view text, char separator) {
  std::vector<std::string_view> parts;
  for (const auto part : std::views::split(text, separator)) {
    if (!part.empty()) parts.emplace_back(part.begin(), part.end());
  }
  return parts;
}

Secret encode_for_wg(const Secret& key) {
  std::string text = to_base64(key.bytes());
  Secret encoded(as_bytes(text));
  wipe(text);
  return encoded;
}

}  // namespace treekey::wireguard
