// Finding the configuration's files, and the checks that need more than one of them.

#include <unistd.h>

#include <algorithm>
#include <cstdlib>

#include "common/config/config.hpp"
#include "common/config/secret_files.hpp"
#include "common/config/weak_psk.hpp"
#include "common/util/text.hpp"
#include "common/util/users.hpp"

namespace treekey {
namespace {

namespace fs = std::filesystem;

/// Makes sure that no two peers share a public key, a WireGuard key, or a systemd credential for
/// different files.
class DistinctPeers {
 public:
  /// The peer must stay where it is until remove().
  void add(const PeerConfig& peer) {
    if (peer.public_key.exists()) add_key(peer, peer.public_key);
    if (peer.next_public_key) add_key(peer, *peer.next_public_key);
    if (!peer.wireguard_key.empty()) add_wireguard_key(peer);
    if (peer.psk_file) add_psk_file(*peer.psk_file);
    if (peer.next_psk_file) add_psk_file(*peer.next_psk_file);
  }

  /// Undoes as much of add() as has happened.
  void remove(const PeerConfig& peer) {
    erase_own(by_key_, peer.public_key, &peer);
    if (peer.next_public_key) erase_own(by_key_, *peer.next_public_key, &peer);
    erase_own(by_wireguard_key_, peer.wireguard_key, &peer);
    for (const std::optional<NamedFile>* file : {&peer.psk_file, &peer.next_psk_file}) {
      if (*file) erase_own(by_psk_, prefer_credential((*file)->path), &**file);
    }
  }

 private:
  void add_key(const PeerConfig& peer, const PublicKey& key) {
    const PeerConfig& owner = *by_key_.emplace(key, &peer).first->second;
    if (&owner == &peer) return;
    const bool as_next = key != peer.public_key || key != owner.public_key;
    reject("{}: peer {} has the same public_key{} as {} at {}; remove one of them", peer.origin,
           peer.name, as_next ? " or next_public_key" : "", owner.name, owner.origin);
  }

  void add_wireguard_key(const PeerConfig& peer) {
    const PeerConfig& owner = *by_wireguard_key_.emplace(peer.wireguard_key, &peer).first->second;
    if (&owner == &peer) return;
    reject(
        "{}: peer {} has the same wireguard_key as {} at {}; a tunnel has one other end, so "
        "correct one of them",
        peer.origin, peer.name, owner.name, owner.origin);
  }

  // A credential stands in for a file by its name alone, so it could stand in for two.
  void add_psk_file(const NamedFile& file) {
    const NamedFile& first = *by_psk_.emplace(prefer_credential(file.path), &file).first->second;
    if (first.path.lexically_normal() == file.path.lexically_normal()) return;
    reject("{}: one credential would replace this file and the one named at {}; rename one of them",
           file.origin, first.origin);
  }

  static void erase_own(auto& owners, const auto& key, const auto* owner) {
    const auto entry = owners.find(key);
    if (entry != owners.end() && entry->second == owner) owners.erase(entry);
  }

  std::map<PublicKey, const PeerConfig*> by_key_;
  std::map<std::string, const PeerConfig*> by_wireguard_key_;
  std::map<Path, const NamedFile*> by_psk_;
};

DistinctPeers check_distinct(const PeerConfigs& peers) {
  DistinctPeers distinct;
  for (const auto& [name, peer] : peers) distinct.add(peer);
  return distinct;
}

void check_exists(const Path& file) {
  if (access(file.c_str(), F_OK) == 0 || errno != ENOENT) return;
  const std::string name = printable(file.string());
  reject("there is no configuration at {}; create one with: {}", name,
         file == default_config_file ? "sudo treekey init" : "treekey init --config " + name);
}

template <typename Load>
auto load_named(const NamedFile& file, const Path& secrets_dir, const Load& load) {
  return with_origin(file, [&] { return load(prefer_credential(file.path), secrets_dir); });
}

/// `config` has its identities already.
void load_peer_secret(PeerConfig& peer, const Config& config) {
  const auto check_not_own = [&](std::string_view setting, const PublicKey& key) {
    const bool is_next = config.next_identity && key == config.next_identity->public_key();
    if (key != config.identity->public_key() && !is_next) return;
    reject(R"({}: {} is this host's own; copy the output of "treekey pubkey" on {})", peer.origin,
           setting, peer.name);
  };
  check_not_own("public_key", peer.public_key);
  if (peer.next_public_key) check_not_own("next_public_key", *peer.next_public_key);
  load_psks(peer, config.secrets_dir);
}

void load_all_secrets(Config& config) {
  load_identities(config);
  for (auto& [name, peer] : config.peers) load_peer_secret(peer, config);
}

// Earlier releases accepted such a PSK, so it is no error.
void warn_of_weak_psks(Config& config) {
  const WeakPskCheck check(config);
  for (auto& [name, peer] : config.peers) {
    if (const auto weakness = check.weakness_of(peer.next_psk.value_or(Psk()))) {
      peer.next_psk.reset();
      config.warnings.push_back(fmt::format(
          R"({}: the next PSK of {} is {}, so it is ignored; make one with "treekey genpsk")",
          peer.next_psk_file->origin, name, *weakness));
    }
    const std::optional<std::string> weakness = check.weakness_of(peer.psk);
    if (!weakness) continue;
    peer.psk.mark_weak();
    config.warnings.push_back(fmt::format(
        R"({0}: the PSK of {1} is {2}, so it protects nothing and does not count as post-quantum; )"
        R"(make one with "treekey genpsk", and give it to "treekey peer set" with --psk-file on )"
        R"(both hosts)",
        peer.psk_file->origin, name, *weakness));
  }
}

/// A file of peers.d that has no syntax error.
struct PeerFile {
  explicit PeerFile(Path file) : path(std::move(file)), table(TomlTable::load(path)) {
    if (const std::optional<TomlTable> peers = table.table("peers")) names = peers->keys();
    std::error_code gone;
    modified = fs::last_write_time(path, gone);
  }

  /// Where two files clash, the lower one stays. The other is most likely a stray copy, which has
  /// another name than its peer, or else the more recent edit.
  [[nodiscard]] auto precedence() const {
    return std::tuple(std::ranges::count(names, path.stem().string()) == 0, modified, path);
  }

  Path path;
  TomlTable table;
  std::vector<std::string> names;
  fs::file_time_type modified;
};

/// A stray copy, perhaps with an old public key, must not take the place of a peer's own file.
void check_replaces_no_skipped_file(const PeerFile& file, const Config& config) {
  for (const SkippedFile& skipped : config.skipped) {
    const std::string name = skipped.path.stem();
    if (std::ranges::count(file.names, name) == 0) continue;
    reject("{}: it defines the peer {}, whose own file {} is broken; keep only one of the two",
           printable(file.path.string()), printable(name), printable(skipped.path.string()));
  }
}

/// Adds all the file's peers with their PSKs, or throws and adds none.
void add_whole_file(Config& config, DistinctPeers& distinct, const PeerFile& file,
                    const Path& folder) {
  check_replaces_no_skipped_file(file, config);
  std::vector<std::string> added = file.names;
  std::erase_if(added, [&](const std::string& name) { return config.peers.contains(name); });
  try {
    add_peers(config, file.table, folder);
    for (const std::string& name : added) {
      distinct.add(config.peers.at(name));
      load_peer_secret(config.peers.at(name), config);
    }
  } catch (const Error&) {
    for (const std::string& name : added) {
      if (const auto entry = config.peers.extract(name)) distinct.remove(entry.mapped());
    }
    throw;
  }
}

void add_sound_peer_files(Config& config, const Path& main_file) {
  const auto skip_if_broken = [&](const Path& path, const auto& read) {
    try {
      read();
    } catch (const Error& error) {
      config.skipped.push_back({path, error.what()});
    }
  };
  std::vector<PeerFile> files;
  for (const Path& path : peer_files(main_file)) {
    skip_if_broken(path, [&] { files.emplace_back(path); });
  }
  std::ranges::sort(files, {}, &PeerFile::precedence);
  DistinctPeers distinct = check_distinct(config.peers);
  const Path folder = folder_of(main_file);
  for (const PeerFile& file : files) {
    skip_if_broken(file.path, [&] { add_whole_file(config, distinct, file, folder); });
  }
  std::ranges::sort(config.skipped, {}, &SkippedFile::path);
}

}  // namespace

Path choose_config_file(const Path& named) {
  if (!named.empty()) return expand_home(named);
  const char* variable = secure_getenv("TREEKEY_CONFIG");
  return variable != nullptr && *variable != '\0' ? expand_home(variable) : default_config_file;
}

// A folder that reads as empty wipes every key, so only one that is truly absent may do that.
std::vector<Path> peer_files(const Path& file) {
  const Path folder = file.parent_path() / peers_folder_name;
  std::error_code error;
  if (fs::symlink_status(folder, error).type() == fs::file_type::not_found) return {};
  std::vector<Path> files;
  for (fs::directory_iterator entry(folder, error), end; !error && entry != end;
       entry.increment(error)) {
    const std::string name = entry->path().filename();
    if (!name.starts_with('.') && to_lower(name).ends_with(".toml")) files.push_back(entry->path());
  }
  if (std::error_code no_link; error == std::errc::no_such_file_or_directory) {
    if (const Path target = fs::read_symlink(folder, no_link); !no_link) {
      reject("{} is a link to {}, which does not exist; restore that folder, or delete the link",
             printable(folder.string()), printable(target.string()));
    }
  }
  if (error) reject("cannot read the folder {}: {}", printable(folder.string()), error.message());
  std::ranges::sort(files, {}, &Path::native);  // the same order as by path, and faster
  return files;
}

Config read_main_file(const Path& file) {
  check_exists(file);
  return parse_config(TomlTable::load(file), folder_of(file));
}

Config read_config(const Path& file) {
  Config config = read_main_file(file);
  const Path folder = folder_of(file);
  for (const Path& path : peer_files(file)) add_peers(config, TomlTable::load(path), folder);
  check_distinct(config.peers);
  return config;
}

void load_secrets(Config& config) {
  load_all_secrets(config);
  warn_of_weak_psks(config);
}

// A switch replaces the identity's file, and then deletes the next identity's. Reading in the
// opposite order finds the new key in one of them, or in both, even while a switch is under way.
void load_identities(Config& config) {
  config.next_identity =
      load_named(config.next_identity_file, config.secrets_dir, load_next_identity);
  config.identity = load_named(config.identity_file, config.secrets_dir, load_identity);
  if (config.next_identity && config.next_identity->public_key() == config.identity->public_key()) {
    config.next_identity.reset();
  }
}

void load_psks(PeerConfig& peer, const Path& secrets_dir) {
  if (peer.psk_file) peer.psk = Psk(load_named(*peer.psk_file, secrets_dir, load_psk));
  if (peer.next_psk_file)
    peer.next_psk.emplace(load_named(*peer.next_psk_file, secrets_dir, load_psk));
}

bool has_managed_identity(const Config& config) {
  return is_managed(prefer_credential(config.identity_file.path), config.secrets_dir);
}

Config load_config(const Path& file) {
  Config config = read_config(file);
  load_secrets(config);
  look_up_names(config.access);
  return config;
}

Config load_config_skipping_broken_peers(const Path& file) {
  Config config = read_main_file(file);
  load_all_secrets(config);
  add_sound_peer_files(config, file);
  warn_of_weak_psks(config);
  look_up_names(config.access);
  return config;
}

Path control_socket_of(const Path& file) {
  check_exists(file);
  const Path folder = file.parent_path();
  std::optional<Path> runtime_dir = TomlTable::load_leniently(file).path("runtime_dir", folder);
  // Without the setting in sight, only a sound file shows that the default is meant.
  if (!runtime_dir) runtime_dir = parse_config(TomlTable::load(file), folder).runtime_dir;
  return *runtime_dir / control_socket_name;
}

}  // namespace treekey
