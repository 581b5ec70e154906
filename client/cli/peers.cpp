// `treekey peer add`, `set` and `remove`.

#include <fcntl.h>
#include <fmt/ranges.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>

#include "client/cli/output.hpp"
#include "client/cli/peer_text.hpp"
#include "client/cli/setup.hpp"
#include "client/lib/connection.hpp"
#include "common/config/config.hpp"
#include "common/config/secret_files.hpp"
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

void check_key_is_free(const Config& config, const std::string& name, const PublicKey& key) {
  for (const auto& [other, peer] : config.peers) {
    if (other != name && peer.public_key == key) {
      reject(
          R"(peer {} at {} has that public key already; change it with "treekey peer set", or remove it)",
          other, peer.origin);
    }
  }
  // The identity may be a credential that only the service can read.
  if (access(config.identity_file.path.c_str(), R_OK) == 0 &&
      load_identity(config.identity_file.path, config.secrets_dir).public_key() == key) {
    reject(R"(that public key is this host's own; use the output of "treekey pubkey" on {})", name);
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
    addresses.push_back(fmt::format("\"{}\"", to_string(Address::parse_to_dial(each))));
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

Path file_defining(const std::string& name, const Path& config_file) {
  for (const Path& file : peer_files(config_file)) {
    const std::optional<TomlTable> peers = TomlTable::load(file).table("peers");
    if (peers && peers->has(name)) return file;
  }
  return config_file;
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

/// Replaces no PSK but the named peer's own.
void copy_psk(const Secret& psk, const std::string& name, const Config& config,
              const Path& config_file) {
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

/// Keeps the file's mode, its owner, and any link that leads to it.
void rewrite(const Path& file, std::string_view text) {
  const Path target = fs::canonical(file);
  struct stat status{};
  if (stat(target.c_str(), &status) != 0)
    reject("cannot read {}: {}", printable(file.string()), errno_text());
  write_file(target, as_bytes(text),
             {.mode = status.st_mode & 0777, .owner = Owner{status.st_uid, status.st_gid}});
}

void delete_file(const Path& path) {
  if (unlink(path.c_str()) == 0 || errno == ENOENT) return;
  fail(ErrorCode::failed, "cannot delete {}: {}; use sudo", printable(path.string()), errno_text());
}

bool may_be_in_use(const Path& psk, const Path& config_file) {
  try {
    return std::ranges::any_of(read_config(config_file).peers,
                               [&](const auto& peer) { return uses(peer.second, psk); });
  } catch (const Error&) {
    return true;  // the reload reports it
  }
}

void reload_if_running(const Arguments& arguments, const Path& config_file, std::string_view done) {
  ClientOptions options = arguments.client;
  options.config = config_file;
  try {
    Client(options).reload();
    note(fmt::format("{}, and the daemon has reloaded", done));
  } catch (const NoDaemon&) {
    note(fmt::format("{}; the daemon is not running, and will see this when it starts", done));
  } catch (const Error& error) {
    fail(error.code(), "{}, but the daemon did not reload: {}", done, error.what());
  }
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
  const Config config = read_config(file);
  if (const auto peer = config.peers.find(name); peer != config.peers.end()) {
    reject(R"(peer {0} exists already, at {1}; change it with "treekey peer set {0}")", name,
           peer->second.origin);
  }
  check_key_is_free(config, name, parse_key(arguments.public_key.value()));
  const Path entry = file.parent_path() / peer_file(name, "toml");
  if (present(entry)) reject("{} exists already; choose another name", printable(entry.string()));

  if (!psk.empty()) copy_psk(psk, name, config, file);
  make_folder(entry.parent_path(), 0755);
  write_file(entry, as_bytes(text), new_public_file);
  reload_if_running(arguments, file, fmt::format("added {}", name));
}

void peer_set(const Arguments& arguments) {
  const std::string& name = arguments.peer;
  check_peer_name(name);
  const Changes changes = changes_in(arguments);
  if (changes.empty()) reject(R"(name something to change; see "treekey peer set --help")");
  const Secret psk = arguments.psk_file ? read_psk(*arguments.psk_file) : Secret();

  const Path file = choose_config_file(arguments.client.config);
  const Config config = read_config(file);
  const PeerConfig& old = find_peer(config, name);
  const PublicKey key = arguments.public_key ? parse_key(*arguments.public_key) : old.public_key;
  if (key != old.public_key) check_key_is_free(config, name, key);
  const bool new_psk = !psk.empty() && !(old.psk_file && holds(old.psk_file->path, psk, config));
  const bool wipes = key != old.public_key || new_psk ||
                     arguments.require_post_quantum == !old.require_post_quantum;
  const Path entry = file_defining(name, file);
  PeerText text(entry, name);
  for (const auto& [setting, value] : changes) text.set(setting, value);

  if (!psk.empty()) copy_psk(psk, name, config, file);
  rewrite(entry, text.whole());
  reload_if_running(arguments, file,
                    fmt::format("changed {}{}", name, wipes ? ", which wipes its keys" : ""));
}

void peer_remove(const Arguments& arguments) {
  const std::string& name = arguments.peer;
  check_peer_name(name);
  const Path file = choose_config_file(arguments.client.config);
  const Path entry = file.parent_path() / peer_file(name, "toml");
  if (!present(entry)) {
    const Config config = read_config(file);
    reject(R"(peer {} is defined at {}; delete it there and run "treekey reload")", name,
           find_peer(config, name).origin);
  }
  // A broken file may go, but not one that also defines other peers.
  if (const auto peers = TomlTable::load_leniently(entry).table("peers")) {
    for (const std::string& other : peers->keys()) {
      if (other == name) continue;
      peers->refuse(other, R"(the file defines another peer; edit it and run "treekey reload")");
    }
  }
  delete_file(entry);
  const Path psk_copy = file.parent_path() / peer_file(name, "psk");
  if (!may_be_in_use(psk_copy, file)) delete_file(psk_copy);
  reload_if_running(arguments, file, fmt::format("removed {}", name));
}

}  // namespace treekey::cli
