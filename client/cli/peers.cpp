// `treekey peer add`, `set` and `remove`.

#include <fcntl.h>
#include <fmt/ranges.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>

#include "client/cli/config_lock.hpp"
#include "client/cli/output.hpp"
#include "client/cli/peer_text.hpp"
#include "client/cli/running_daemon.hpp"
#include "client/cli/setup.hpp"
#include "common/config/config.hpp"
#include "common/config/secret_files.hpp"
#include "common/config/weak_psk.hpp"
#include "common/config/zones.hpp"
#include "common/util/file_changes.hpp"
#include "common/util/text.hpp"
#include "common/util/users.hpp"

namespace treekey::cli {
namespace {

namespace fs = std::filesystem;

Secret read_psk(const std::string& name) {
  const std::string shown = "the file given to --psk-file";  // its name may be a pasted PSK
  const Descriptor file(name == "-" ? dup(STDIN_FILENO)
                                    : open(expand_home(name).c_str(), O_RDONLY | O_CLOEXEC));
  if (!file) reject("cannot read {}: {}; check the path", shown, errno_text());
  return parse_psk(read_all(file.get(), shown, max_secret_file_size), printable(name));
}

PublicKey parse_key(const std::string& text) {
  try {
    return PublicKey::parse(text);
  } catch (const Error& error) {
    reject("the public key {}", error.what());
  }
}

void check_key_is_free(const Config& config, const std::string& name, const PublicKey& key,
                       const RunningDaemon& daemon) {
  for (const auto& [other, peer] : config.peers) {
    if (other != name && peer.public_key == key) {
      reject(
          R"(peer {} at {} has that public key already; change it with "treekey peer set", or remove it)",
          other, peer.origin);
    }
  }
  if (daemon.own_key(config) == key) {
    reject(R"(that public key is this host's own; use the output of "treekey pubkey" on {})", name);
  }
}

/// `key` is the public key that the peer is about to have.
void check_psk_is_secret(const Secret& psk, const Config& config, const std::string& name,
                         const PublicKey& key, const RunningDaemon& daemon) {
  if (psk.empty()) return;
  WeakPskCheck check(config);
  check.add_public_key(key, name);
  if (const auto own = daemon.own_key(config)) check.add_public_key(*own, "this host");
  if (const auto weakness = check.weakness_of(psk)) {
    reject(R"(that PSK is {}, so it would protect nothing; make one with "treekey genpsk")",
           *weakness);
  }
}

/// Relative to the main file's folder.
Path peer_file(const std::string& name, std::string_view extension) {
  return Path(peers_folder_name) / fmt::format("{}.{}", name, extension);
}

/// The settings that the options name, as TOML. A setting with no value is to be taken out.
using Changes = std::vector<std::pair<std::string_view, std::optional<std::string>>>;

Changes changes_in(const Arguments& arguments) {
  Changes changes;
  if (arguments.public_key) {
    changes.emplace_back("public_key", quote(to_string(parse_key(*arguments.public_key))));
  }
  std::vector<std::string> addresses;
  addresses.reserve(arguments.addresses.size());
  for (const std::string& each : arguments.addresses) {
    const Address address = Address::parse_to_dial(each);
    check_zone_is_given(address);
    addresses.push_back(fmt::format("\"{}\"", to_string(address)));
  }
  if (arguments.no_address && !addresses.empty())
    reject("give --address or --no-address, not both");
  if (arguments.no_address) changes.emplace_back("address", std::nullopt);
  if (addresses.size() == 1) changes.emplace_back("address", addresses.front());
  if (addresses.size() > 1)
    changes.emplace_back("address", fmt::format("[{}]", fmt::join(addresses, ", ")));
  if (arguments.psk_file)
    changes.emplace_back("psk_file", quote(peer_file(arguments.peer, "psk").string()));
  if (arguments.pool > max_pool) reject("--pool is too large; choose 0 to {}", max_pool);
  if (arguments.pool) changes.emplace_back("pool", std::to_string(*arguments.pool));
  if (arguments.require_post_quantum) {
    changes.emplace_back("require_post_quantum",
                         *arguments.require_post_quantum ? "true" : "false");
  }
  return changes;
}

const PeerConfig& find_peer(const Config& config, const std::string& name) {
  if (const auto peer = config.peers.find(name); peer != config.peers.end()) return peer->second;
  fail(ErrorCode::unknown_peer, R"(there is no peer {}; "treekey peer list" lists them)", name);
}

/// As far as the files can be read: a broken one counts up to its first syntax error.
std::optional<Path> file_defining(const std::string& name, const Path& config_file) {
  std::vector<Path> files = peer_files(config_file);
  files.push_back(config_file);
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

bool uses(const PeerConfig& peer, const Path& psk) {
  std::error_code absent;
  return peer.psk_file && fs::equivalent(peer.psk_file->path, psk, absent);
}

bool holds(const Path& file, const Secret& psk, const Config& config) {
  try {
    return load_psk(file, config.secrets_dir) == psk;
  } catch (const Error&) {
    return false;
  }
}

/// A PSK's copy is private, and only root can give it to another user.
void check_daemon_could_read_psk(const Config& config) {
  struct stat socket{};
  if (geteuid() == 0 || stat((config.runtime_dir / control_socket_name).c_str(), &socket) != 0 ||
      socket.st_uid == 0 || socket.st_uid == geteuid()) {
    return;
  }
  reject("the daemon runs as {}, and could not read a PSK file of this user; use sudo",
         user_name(socket.st_uid));
}

/// Replaces no PSK but the named peer's own.
void copy_psk(const Secret& psk, const std::string& name, const Config& config,
              const Path& config_file) {
  check_daemon_could_read_psk(config);
  const Path copy = config_file.parent_path() / peer_file(name, "psk");
  if (present(copy) && !holds(copy, psk, config)) {
    const std::string shown = printable(copy.string());
    for (const auto& [other, peer] : config.peers) {
      if (other == name || !uses(peer, copy)) continue;
      reject(R"({0} holds the PSK of {1}; first run "treekey peer set {1} --psk-file {0}")", shown,
             other);
    }
    if (!config.peers.contains(name) || !uses(config.peers.at(name), copy)) {
      reject("{} holds another PSK; move it away first", shown);
    }
  }
  make_folder(copy.parent_path(), 0755);
  write_file(copy, format_psk(psk).bytes(),
             {.owner = secret_owner(config_file, config.identity_file.path)});
}

/// Reads the text that `entry` is about to get, as the daemon would.
void check_daemon_would_accept(std::string_view text, const Path& entry, const Config& config,
                               const Path& config_file) {
  const std::string shown = printable(entry.string());
  const Path folder = folder_of(config_file);
  try {
    if (text.size() > TomlTable::max_file_size) {
      reject("{} would be larger than the limit of {} bytes; move some peers to another file in {}",
             shown, TomlTable::max_file_size, peers_folder_name);
    }
    const TomlTable table = TomlTable::parse(as_bytes(text), shown);
    if (entry == config_file) {
      parse_config(table, folder);
    } else {
      Config alone{.link = config.link};
      add_peers(alone, table, folder);
    }
  } catch (const Error& error) {
    reject("nothing was written, since treekeyd would not start with the result: {}", error.what());
  }
}

/// Keeps the file's mode, its owner, and any link that leads to it.
PendingFile prepare_rewrite(const Path& file, std::string_view text) {
  const Path target = fs::canonical(file);
  struct stat status{};
  if (stat(target.c_str(), &status) != 0)
    reject("cannot read {}: {}", printable(file.string()), errno_text());
  return {target,
          as_bytes(text),
          {.mode = status.st_mode & 0777, .owner = Owner{status.st_uid, status.st_gid}}};
}

/// Deletes a removed peer's PSK, unless another peer uses it or a broken file may.
void delete_unused_psk(const Path& psk, const Path& config_file) {
  if (!present(psk)) return;
  PeerConfigs peers;
  try {
    peers = read_config(config_file).peers;
  } catch (const Error&) {  // the reload reports it
    return note(fmt::format("{} stays, since a broken file may name it; delete it if none does",
                            printable(psk.string())));
  }
  if (std::ranges::none_of(peers, [&](const auto& peer) { return uses(peer.second, psk); })) {
    delete_file(psk);
  }
}

/// Says why a peer with no file of its own cannot be removed. That file may have been deleted
/// while another one is broken, and then the daemon still has the peer.
[[noreturn]] void refuse_removal(const std::string& name, const Path& config_file,
                                 const RunningDaemon& daemon) {
  Config config;
  try {
    config = read_config(config_file);
  } catch (const Error& error) {
    if (file_defining(name, config_file) || !daemon.try_cut_off(name)) throw;
    reject(
        "no file defines {0}, so if the daemon still had a peer {0}, it is now cut off. The "
        "configuration is broken: {1}",
        name, error.what());
  }
  reject(R"(peer {} is defined at {}; delete it there and run "treekey reload")", name,
         find_peer(config, name).origin);
}

}  // namespace

void peer_add(const Arguments& arguments) {
  const std::string& name = arguments.peer;
  check_peer_name(name);
  std::string text =
      fmt::format("[peers.{}]\n", name.find('.') == std::string::npos ? name : quote(name));
  for (const auto& [key, value] : changes_in(arguments))
    text += fmt::format("{} = {}\n", key, value.value());
  const Secret psk = arguments.psk_file ? read_psk(*arguments.psk_file) : Secret();

  const Path file = choose_config_file(arguments.client.config);
  const ConfigLock lock(file);
  const RunningDaemon daemon(arguments.client, file);
  const Config config = read_config(file);
  if (const auto peer = config.peers.find(name); peer != config.peers.end()) {
    reject(R"(peer {0} exists already, at {1}; change it with "treekey peer set {0}")", name,
           peer->second.origin);
  }
  if (config.peers.size() >= max_peers) {
    reject(
        "there are {} peers already, the most that a daemon can have; remove one, or use several "
        "daemons",
        max_peers);
  }
  const PublicKey key = parse_key(arguments.public_key.value());
  check_key_is_free(config, name, key, daemon);
  check_psk_is_secret(psk, config, name, key, daemon);
  const Path entry = file.parent_path() / peer_file(name, "toml");
  if (present(entry)) reject("{} exists already; choose another name", printable(entry.string()));
  check_daemon_would_accept(text, entry, config, file);

  make_folder(entry.parent_path(), 0755);
  PendingFile pending(entry, as_bytes(text), new_public_file);
  if (!psk.empty()) copy_psk(psk, name, config, file);
  pending.put_in_place();
  daemon.reload(fmt::format("added {}", name));
}

void peer_set(const Arguments& arguments) {
  const std::string& name = arguments.peer;
  check_peer_name(name);
  const Changes changes = changes_in(arguments);
  if (changes.empty()) reject(R"(name something to change; see "treekey peer set --help")");
  const Secret psk = arguments.psk_file ? read_psk(*arguments.psk_file) : Secret();

  const Path file = choose_config_file(arguments.client.config);
  const ConfigLock lock(file);
  const RunningDaemon daemon(arguments.client, file);
  const Config config = read_config(file);
  const PeerConfig& old = find_peer(config, name);
  const PublicKey key = arguments.public_key ? parse_key(*arguments.public_key) : old.public_key;
  if (key != old.public_key) check_key_is_free(config, name, key, daemon);
  check_psk_is_secret(psk, config, name, key, daemon);
  const bool new_psk = !psk.empty() && !(old.psk_file && holds(old.psk_file->path, psk, config));
  const bool wipes = key != old.public_key || new_psk ||
                     arguments.require_post_quantum == !old.require_post_quantum;
  const Path entry = file_defining(name, file).value_or(file);
  PeerText text(entry, name);
  for (const auto& [setting, value] : changes) text.set(setting, value);
  check_daemon_would_accept(text.whole(), entry, config, file);

  PendingFile pending = prepare_rewrite(entry, text.whole());
  if (!psk.empty()) copy_psk(psk, name, config, file);
  pending.put_in_place();
  if (!wipes) return daemon.reload(fmt::format("changed {}", name));
  daemon.reload_or_cut_off(name, fmt::format("changed {}, which wipes its keys", name));
}

void peer_remove(const Arguments& arguments) {
  const std::string& name = arguments.peer;
  check_peer_name(name);
  const Path file = choose_config_file(arguments.client.config);
  const ConfigLock lock(file);
  const RunningDaemon daemon(arguments.client, file);
  const Path entry = file.parent_path() / peer_file(name, "toml");
  if (!present(entry)) refuse_removal(name, file, daemon);
  // A broken file may go, but not one that also defines other peers.
  if (const auto peers = TomlTable::load_leniently(entry).table("peers")) {
    for (const std::string& other : peers->keys()) {
      if (other == name) continue;
      peers->refuse(other, R"(the file defines another peer; edit it and run "treekey reload")");
    }
  }
  delete_file(entry);
  // A PSK that cannot be deleted must not keep the peer connected.
  std::optional<std::string> psk_failure;
  try {
    delete_unused_psk(file.parent_path() / peer_file(name, "psk"), file);
  } catch (const Error& error) {
    psk_failure = error.what();
  }
  const std::optional<Path> other_file = file_defining(name, file);
  try {
    daemon.reload_or_cut_off(
        name, other_file ? "deleted " + printable(entry.string()) : "removed " + name);
  } catch (const CutOff& outcome) {
    note(outcome.what());  // the peer is gone, which is all that was asked
  }
  if (other_file) {
    fail(ErrorCode::failed,
         R"(peer {} is also defined in {}; delete it there and run "treekey reload")", name,
         printable(other_file->string()));
  }
  if (psk_failure) {
    fail(ErrorCode::failed, "the PSK of {} is left, to be deleted by hand: {}", name, *psk_failure);
  }
}

}  // namespace treekey::cli
