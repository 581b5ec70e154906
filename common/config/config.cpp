// The settings of one configuration file. loading.cpp puts the files together.

#include "common/config/config.hpp"

#include <algorithm>

#include "common/config/wireguard_key.hpp"
#include "common/protocol/hello.hpp"
#include "common/tpm/equalization.hpp"
#include "common/util/encoding.hpp"
#include "common/util/text.hpp"

namespace treekey {
namespace {

constexpr std::size_t longest_peer_name = 64;

std::optional<InputForm> parse_inputs(std::string_view name) {
  const std::string lower = to_lower(name);
  if (lower == "auto") return std::nullopt;
  if (lower == "vectors" || lower == "vector") return InputForm::vectors;
  if (lower == "seed" || lower == "seeds") return InputForm::seed;
  reject("inputs {} is unknown; choose auto, vectors or seed", quote(name));
}

void read_machine(const TomlTable& table, LinkSettings& link) {
  table.allow_only({"k", "l", "m", "n", "rule", "batch", "inputs"});
  const Settings& base = link.machine;
  const auto k = table.number("k", 1, Settings::max_k).value_or(base.k());
  const auto l = table.number("l", 1, Settings::max_l).value_or(base.l());
  const auto m = table.number("m", 1, Settings::max_l).value_or(base.m());
  const auto n = table.number("n", 1, Settings::max_n).value_or(base.n());
  const std::optional<std::string> name = table.text("rule");
  const Rule rule = name ? table.at("rule", "", [&] { return parse_rule(*name); }) : base.rule();
  link.machine =
      table.at(table.has("m") ? "m" : "l", "", [&] { return Settings(k, l, m, n, rule); });
  if (const auto batch = table.number("batch", 1, Settings::max_batch)) link.batch = *batch;
  if (const auto inputs = table.text("inputs")) {
    link.inputs = table.at("inputs", "", [&] { return parse_inputs(*inputs); });
  }

  const std::size_t least = 2 * block_size(link.machine.l());
  if (link.machine.size() < least) {
    table.refuse(table.has("n") ? "n" : "k",
                 fmt::format("the machine has k*n = {} weights, too few for a key at l = {}; raise "
                             "k or n until there are at least {}",
                             link.machine.size(), l, least));
  }
}

LinkSettings read_link(const TomlTable& table, LinkSettings link) {
  link.rotate = table.duration("rotate", shortest_rotate).value_or(link.rotate);
  link.keep = table.duration("keep", shortest_keep).value_or(link.keep);
  link.keepalive = table.duration("keepalive", shortest_keepalive).value_or(link.keepalive);
  if (const auto machine = table.table("machine")) read_machine(*machine, link);
  return link;
}

/// A peer has a public key or an invitation, and not both.
void read_identity_of(PeerConfig& peer, const TomlTable& table) {
  const std::optional<std::string> key = table.text("public_key");
  const std::optional<std::string> invitation = table.text("invitation");
  if (!key && !invitation) {
    table.refuse({}, fmt::format(R"(peer {0} has no public_key; add the output of )"
                                 R"("treekey pubkey" on {0})",
                                 peer.name));
  }
  if (key && invitation) {
    table.refuse("invitation",
                 fmt::format("peer {} has both public_key and invitation; keep one", peer.name));
  }
  peer.origin = table.where(key ? "public_key" : "invitation");
  if (key) {
    peer.public_key = table.at("public_key", "public_key ", [&] { return PublicKey::parse(*key); });
    return;
  }
  const std::optional<Secret> id = from_hex(trim(*invitation));
  if (!id || id->size() != InvitationKeys::id_size) {
    table.refuse(
        "invitation",
        R"(invitation must be the ID that "treekey invite" or "treekey join" has written )"
        R"(here; to use a token, take this table out and give the token to "treekey join")");
  }
  peer.invitation = to_hex(id->bytes());
}

std::string read_wireguard_key(const TomlTable& table) {
  const std::optional<std::string> text = table.text("wireguard_key");
  if (!text) return "";
  if (const std::optional<std::string> key = parse_wireguard_key(*text)) return *key;
  table.refuse("wireguard_key",
               R"(wireguard_key must be a WireGuard public key, 32 bytes in base64, as "wg show" )"
               R"(lists them; "treekey peer set NAME --wireguard" also takes a tunnel address)");
}

PeerConfig read_peer(const std::string& name, const TomlTable& table, const LinkSettings& link,
                     const Path& folder) {
  table.allow_only({"public_key", "invitation", "next_public_key", "address", "psk_file",
                    "next_psk_file", "require_post_quantum", "pool", "rotate", "keep", "keepalive",
                    "machine", "wireguard_key"});
  PeerConfig peer{.name = name};
  read_identity_of(peer, table);
  if (const std::optional<std::string> next = table.text("next_public_key")) {
    peer.next_public_key =
        table.at("next_public_key", "next_public_key ", [&] { return PublicKey::parse(*next); });
  }
  for (const std::string& text : table.texts("address").value_or(std::vector<std::string>())) {
    peer.addresses.push_back(
        table.at("address", "address: ", [&] { return Address::parse_to_dial(text); }));
  }
  if (const auto path = table.path("psk_file", folder)) {
    peer.psk_file = {*path, table.where("psk_file")};
  }
  if (const auto path = table.path("next_psk_file", folder)) {
    peer.next_psk_file = {*path, table.where("next_psk_file")};
  }
  peer.require_post_quantum = table.flag("require_post_quantum").value_or(false);
  peer.pool = static_cast<std::size_t>(table.number("pool", 0, max_pool).value_or(0));
  peer.wireguard_key = read_wireguard_key(table);
  peer.link = read_link(table, link);
  return peer;
}

void read_peers(Config& config, const TomlTable& file, const Path& folder) {
  const std::optional<TomlTable> peers = file.table("peers");
  if (!peers) return;
  for (const std::string& name : peers->keys()) {
    peers->at(name, "", [&] { check_peer_name(name); });
    if (const auto other = config.peers.find(name); other != config.peers.end()) {
      peers->refuse(name, fmt::format("peer {} is also defined at {}; remove one of them", name,
                                      other->second.origin));
    }
    if (config.peers.size() == max_peers) {
      peers->refuse(name, fmt::format("there are over {} peers; use several daemons", max_peers));
    }
    config.peers.emplace(name, read_peer(name, peers->table(name).value(), config.link, folder));
  }
}

}  // namespace

void check_peer_name(std::string_view name) {
  const auto is_plain = [](unsigned char c) { return c < 128 && std::isalnum(c) != 0; };
  const auto is_allowed = [&](char c) { return is_plain(c) || c == '.' || c == '_' || c == '-'; };
  if (name.empty() || name.size() > longest_peer_name || !is_plain(name[0]) ||
      !std::ranges::all_of(name, is_allowed)) {
    reject(
        "{} cannot name a peer; use up to {} letters, digits, dots, hyphens and underscores, "
        "starting with a letter or a digit",
        quote(name), longest_peer_name);
  }
}

Config parse_config(const TomlTable& main, const Path& folder) {
  main.allow_only({"listen", "identity", "next_identity", "runtime_dir", "state_dir", "secrets_dir",
                   "rotate", "keep", "keepalive", "machine", "peers", "access"});
  Config config;
  if (const auto addresses = main.texts("listen")) {
    config.listen.clear();
    for (const std::string& text : *addresses) {
      config.listen.push_back(main.at("listen", "listen: ", [&] { return Address::parse(text); }));
    }
  }
  config.identity_file = {main.path("identity", folder).value_or(folder / default_identity_file),
                          main.where("identity")};
  config.next_identity_file = {main.path("next_identity", folder)
                                   .value_or(default_next_identity_file(config.identity_file.path)),
                               main.where("next_identity")};
  if (config.next_identity_file.path.lexically_normal() ==
      config.identity_file.path.lexically_normal()) {
    main.refuse("next_identity", "next_identity names the identity's own file; name another");
  }
  config.state_dir = main.path("state_dir", folder).value_or(folder / default_state_dir);
  config.runtime_dir = main.path("runtime_dir", folder).value_or(config.runtime_dir);
  config.secrets_dir = main.path("secrets_dir", folder).value_or(Path());
  config.link = read_link(main, {});
  read_peers(config, main, folder);
  config.access = read_access_rules(main);
  return config;
}

void add_peers(Config& config, const TomlTable& file, const Path& folder) {
  for (const std::string& key : file.keys()) {
    if (key == "peers") continue;
    file.refuse(key,
                fmt::format("{} cannot stand here; a file in {} holds [peers.NAME] tables alone",
                            quote(key), peers_folder_name));
  }
  read_peers(config, file, folder);
}

}  // namespace treekey
