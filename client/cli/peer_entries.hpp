#pragma once

#include "client/cli/commands.hpp"
#include "client/cli/plan.hpp"
#include "common/config/config.hpp"

/// What the commands that write a peer's table share.
namespace treekey::cli {

/// Settings, with their values as TOML. A setting with no value is to be taken out.
using SettingChanges = std::vector<std::pair<std::string_view, std::optional<std::string>>>;

/// A file of the configuration, with the text that it is about to get.
struct EntryText {
  Path file;
  std::string text;
};

/// Throws ErrorCode::unknown_peer if there is none.
const PeerConfig& find_peer(const Config& config, const std::string& name);

/// Throws unless each can be dialled.
std::vector<Address> parse_addresses(const std::vector<std::string>& texts);
/// The value of the setting `address`. There must be at least one.
std::string as_toml(const std::vector<Address>& addresses);
/// With commas between them, for a message.
std::string list_of(const std::vector<Address>& addresses);
/// The settings for --pool, --require-post-quantum, --wireguard and --no-wireguard, where those are
/// given. It looks a tunnel address up.
SettingChanges shared_settings(const Arguments& arguments);
/// Throws if the settings give this peer the wireguard_key of another.
void check_wireguard_key_is_free(const SettingChanges& settings, const std::string& name,
                                 const Config& config);

/// The text of a file of peers.d with this one peer.
std::string new_entry_text(const std::string& name, const SettingChanges& settings);
/// Throws if there are too many peers, or if the file of a new peer with this name exists.
void check_room_for_new_entry(const std::string& name, const Config& config,
                              const Path& config_file);
/// Reads the entry's new text as the daemon would.
void check_daemon_would_accept(const EntryText& entry, const Config& config,
                               const Path& config_file);
/// The peers that there will be once the entry has its new text. Throws if a file is broken.
PeerConfigs read_peers_with(const EntryText& entry, const Path& config_file);
/// As far as the files can be read: a broken one counts up to its first syntax error.
std::optional<Path> file_defining(const std::string& name, const Path& config_file,
                                  const Path& other_than = {});

/// A daemon deletes the state of a peer that is gone. But if it has not reloaded in between, that
/// state would pass to a new peer of the same name.
void plan_deleting_leftover_state(Plan& plan, const std::string& name, const Path& config_file);
/// The result of `peer add`, `set`, `ensure` and `remove`, which print nothing without --json.
void print_peer_outcome(const Arguments& arguments, const Outcome& outcome);

}  // namespace treekey::cli
