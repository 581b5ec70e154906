#pragma once

#include <map>
#include <optional>
#include <vector>

#include "common/config/access_rules.hpp"
#include "common/config/address.hpp"
#include "common/config/named_file.hpp"
#include "common/config/toml_table.hpp"
#include "common/crypto/identity.hpp"
#include "common/crypto/psk.hpp"
#include "common/tpm/settings.hpp"

namespace treekey {

constexpr std::string_view default_config_file = "/etc/treekey/treekeyd.toml";
constexpr std::string_view default_runtime_dir = "/run/treekey";
constexpr std::string_view default_identity_file = "identity.key";
constexpr std::string_view default_state_dir = "state";
constexpr std::string_view peers_folder_name = "peers.d";
constexpr std::string_view control_socket_name = "control.sock";

constexpr std::size_t max_peers = 10'000;
constexpr std::size_t max_pool = 10'000;

/// What a peer takes from the top of the file unless it sets its own.
struct LinkSettings {
  Duration rotate = std::chrono::minutes(2);
  Duration keep = std::chrono::minutes(10);
  Duration keepalive = std::chrono::seconds(3);
  Settings machine;
  std::optional<std::size_t> batch;
  std::optional<InputForm> inputs;  ///< empty for "auto"

  bool operator==(const LinkSettings&) const = default;
};

/// A peer's table. The credentials here are the configured ones, which a change may have retired;
/// PairState has those in use.
struct PeerConfig {
  std::string name;
  std::string origin;      ///< "file:line" of its public key or its invitation
  PublicKey public_key;    ///< none if there is an invitation
  std::string invitation;  ///< the ID of the one whose credentials are in state_dir, or empty
  std::optional<PublicKey> next_public_key;
  std::vector<Address> addresses;  ///< in the order to try them
  std::optional<NamedFile> psk_file;
  std::optional<NamedFile> next_psk_file;
  Psk psk;                      ///< none without a psk_file, and until load_secrets()
  std::optional<Psk> next_psk;  ///< likewise
  bool require_post_quantum = false;
  std::size_t pool = 0;
  std::string wireguard_key;  ///< in base64, or empty
  LinkSettings link;
};

using PeerConfigs = std::map<std::string, PeerConfig>;

/// A broken file of peers.d, without which the daemon starts.
struct SkippedFile {
  Path path;
  std::string error;
};

struct Config {
  std::vector<Address> listen{{"::", default_port}};
  NamedFile identity_file;
  std::optional<Identity> identity;  ///< empty until load_secrets()
  NamedFile next_identity_file;      ///< need not exist
  std::optional<Identity> next_identity;
  Path runtime_dir = default_runtime_dir;
  Path state_dir;
  Path secrets_dir;  ///< empty if there is none
  LinkSettings link;
  PeerConfigs peers;
  AccessRules access;
  std::vector<SkippedFile> skipped;   ///< see load_config_skipping_broken_peers()
  std::vector<std::string> warnings;  ///< about settings that are unwise but still accepted
};

inline Path default_next_identity_file(const Path& identity_file) {
  return identity_file.string() + ".next";
}

/// `named` unless it is empty, else $TREEKEY_CONFIG, else the default, with `~` expanded.
Path choose_config_file(const Path& named);

/// Throws unless the name matches [A-Za-z0-9][A-Za-z0-9._-]{0,63}.
void check_peer_name(std::string_view name);

/// The main file, whose relative paths start at `folder`. It reads no other file.
Config parse_config(const TomlTable& main, const Path& folder);
/// Adds the peers of one file in peers.d.
void add_peers(Config& config, const TomlTable& file, const Path& folder);

/// The files in peers.d beside the main `file`, in the order in which they are read.
std::vector<Path> peer_files(const Path& file);
/// The main file alone, without the secrets that it names.
Config read_main_file(const Path& file);
/// The main file and peers.d, without the secrets that they name.
Config read_config(const Path& file);
void load_secrets(Config& config);
/// The part of load_secrets() that loads the identity and the next identity.
void load_identities(Config& config);
/// The part of load_secrets() that loads one peer's PSK and next PSK.
void load_psks(PeerConfig& peer, const Path& secrets_dir);
/// Whether the identity is a systemd credential or lies in secrets_dir. Something else than treekey
/// then puts it there.
bool has_managed_identity(const Config& config);
/// read_config(), then load_secrets() and look_up_names(). It can block for as long as a user
/// directory such as LDAP takes to answer.
Config load_config(const Path& file);
/// The same, except that a file of peers.d with any fault, in itself or in a PSK file that it
/// names, adds no peer and is listed in Config::skipped.
Config load_config_skipping_broken_peers(const Path& file);

/// The control socket of the daemon that runs with this file. A mistake elsewhere in the file does
/// not stop it, since that daemon is still running with the last good one.
Path control_socket_of(const Path& file);

}  // namespace treekey
