#include "client/cli/peer_entries.hpp"

#include <fmt/ranges.h>

#include "client/cli/output.hpp"
#include "client/cli/peer_psks.hpp"
#include "client/cli/setup.hpp"
#include "client/cli/state_access.hpp"
#include "client/wireguard/commands.hpp"
#include "common/config/zones.hpp"
#include "common/util/text.hpp"

namespace treekey::cli {
namespace {

std::vector<std::string> texts_of(const std::vector<Address>& addresses) {
  std::vector<std::string> texts;
  texts.reserve(addresses.size());
  for (const Address& address : addresses) texts.push_back(to_string(address));
  return texts;
}

}  // namespace

const PeerConfig& find_peer(const Config& config, const std::string& name) {
  if (const auto peer = config.peers.find(name); peer != config.peers.end()) return peer->second;
  fail(ErrorCode::unknown_peer, R"(there is no peer {}; "treekey peer list" lists them)", name);
}

std::vector<Address> parse_addresses(const std::vector<std::string>& texts) {
  std::vector<Address> addresses;
  addresses.reserve(texts.size());
  for (const std::string& text : texts) {
    check_zone_is_given(addresses.emplace_back(Address::parse_to_dial(text)));
  }
  return addresses;
}

// An Address has no character that TOML would need escaped.
std::string as_toml(const std::vector<Address>& addresses) {
  const std::string items = fmt::format(R"("{}")", fmt::join(texts_of(addresses), R"(", ")"));
  return addresses.size() == 1 ? items : fmt::format("[{}]", items);
}

std::string list_of(const std::vector<Address>& addresses) {
  return fmt::format("{}", fmt::join(texts_of(addresses), ", "));
}

SettingChanges shared_settings(const Arguments& arguments) {
  SettingChanges changes;
  if (arguments.pool > max_pool) reject("--pool is too large; choose 0 to {}", max_pool);
  if (arguments.pool) changes.emplace_back("pool", std::to_string(*arguments.pool));
  if (arguments.require_post_quantum) {
    changes.emplace_back("require_post_quantum",
                         *arguments.require_post_quantum ? "true" : "false");
  }
  if (arguments.wireguard && arguments.no_wireguard)
    reject("give --wireguard or --no-wireguard, not both");
  if (arguments.no_wireguard) changes.emplace_back("wireguard_key", std::nullopt);
  if (arguments.wireguard) {
    changes.emplace_back("wireguard_key",
                         quote(wireguard::find_wireguard_peer(*arguments.wireguard)));
  }
  return changes;
}

void check_wireguard_key_is_free(const SettingChanges& settings, const std::string& name,
                                 const Config& config) {
  for (const auto& [setting, value] : settings) {
    if (setting != "wireguard_key") continue;
    for (const auto& [other, peer] : config.peers) {
      if (other == name || value != quote(peer.wireguard_key)) continue;
      reject(
          R"(peer {0} has that WireGuard key already, at {1}; a tunnel has one other end, so check )"
          R"(--wireguard against "sudo wg show")",
          other, peer.origin);
    }
  }
}

std::string new_entry_text(const std::string& name, const SettingChanges& settings) {
  std::string text =
      fmt::format("[peers.{}]\n", name.find('.') == std::string::npos ? name : quote(name));
  for (const auto& [key, value] : settings) {
    if (value) text += fmt::format("{} = {}\n", key, *value);
  }
  return text;
}

void check_room_for_new_entry(const std::string& name, const Config& config,
                              const Path& config_file) {
  if (config.peers.size() >= max_peers) {
    reject(
        "there are {} peers already, the most that a daemon can have; remove one, or use several "
        "daemons",
        max_peers);
  }
  const Path entry = config_file.parent_path() / PeerFiles(name).entry;
  if (present(entry)) reject("{} exists already; choose another name", printable(entry.string()));
}

void check_daemon_would_accept(const EntryText& entry, const Config& config,
                               const Path& config_file) {
  const std::string shown = printable(entry.file.string());
  const Path folder = folder_of(config_file);
  try {
    if (entry.text.size() > TomlTable::max_file_size) {
      reject("{} would be larger than the limit of {} bytes; move some peers to another file in {}",
             shown, TomlTable::max_file_size, peers_folder_name);
    }
    const TomlTable table = TomlTable::parse(as_bytes(entry.text), shown);
    if (entry.file == config_file) {
      parse_config(table, folder);
    } else {
      Config alone{.link = config.link};
      add_peers(alone, table, folder);
    }
  } catch (const Error& error) {
    reject("nothing was written, since treekeyd would not start with the result: {}", error.what());
  }
}

PeerConfigs read_peers_with(const EntryText& entry, const Path& config_file) {
  const auto load = [&](const Path& file) {
    return file == entry.file ? TomlTable::parse(as_bytes(entry.text), printable(file.string()))
                              : TomlTable::load(file);
  };
  const Path folder = folder_of(config_file);
  Config config = parse_config(load(config_file), folder);
  for (const Path& file : peer_files(config_file)) add_peers(config, load(file), folder);
  return std::move(config.peers);
}

std::optional<Path> file_defining(const std::string& name, const Path& config_file,
                                  const Path& other_than) {
  std::vector<Path> files = peer_files(config_file);
  files.push_back(config_file);
  std::erase(files, other_than);
  for (const Path& file : files) {
    try {
      const std::optional<TomlTable> peers = TomlTable::load_leniently(file).table("peers");
      if (peers && peers->has(name)) return file;
    } catch (const Error&) {
      continue;
    }
  }
  return std::nullopt;
}

void plan_deleting_leftover_state(Plan& plan, const std::string& name, const Path& config_file) {
  plan.add(
      {.commit = [=] { delete_state(read_main_file(config_file).state_dir, name); }},
      [name](const Error& error) {
        note(fmt::format("any earlier state of {} is left in state_dir: {}", name, error.what()));
      });
}

void print_peer_outcome(const Arguments& arguments, const Outcome& outcome) {
  if (arguments.format != Format::json) return;
  outcome.print_json(fmt::format(R"({{"name":{},"wipes_keys":{}}})", json_string(arguments.peer),
                                 outcome.wipes_keys));
}

}  // namespace treekey::cli
