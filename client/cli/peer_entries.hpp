#pragma once

#include "client/cli/commands.hpp"
#include "common/config/config.hpp"

/// What the commands that write a peer's table share.
namespace treekey::cli {

/// Settings, with their values as TOML. A setting with no value is to be taken out.
using SettingChanges = std::vector<std::pair<std::string_view, std::optional<std::string>>>;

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
/// Reads the text that `entry` is about to get, as the daemon would.
void check_daemon_would_accept(std::string_view text, const Path& entry, const Config& config,
                               const Path& config_file);
/// As far as the files can be read: a broken one counts up to its first syntax error.
std::optional<Path> file_defining(const std::string& name, const Path& config_file);

}  // namespace treekey::cli
