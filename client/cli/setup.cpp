// The commands that write the configuration, the identity and the peers.

#include <fcntl.h>
#include <fmt/ranges.h>
#include <pwd.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>

#include "client/cli/output.hpp"
#include "client/lib/connection.hpp"
#include "common/config/config.hpp"
#include "common/config/secret_files.hpp"
#include "common/util/text.hpp"
#include "common/util/users.hpp"

namespace treekey::cli {
namespace {

namespace fs = std::filesystem;

constexpr WriteOptions new_public_file{.mode = 0644, .replace = false};

constexpr std::string_view config_template =
    R"(# treekeyd's configuration. Apply a change with "treekey reload".
# Peers are in peers.d, where "treekey peer add" puts them.

# Where to accept calls. "[::]" is every address of both families; [] only dials.
listen = ["{listen}"]

# This host's private key. "treekey pubkey" prints the public one.
identity = "{identity}"

# The control socket and the key store. Keys stay off the disk if this folder is in memory.
runtime_dir = "{runtime_dir}"

# How often the current key is replaced.
# rotate = "2m"

# How long an old key, or an unclaimed one-time key, stays available by its ID.
# keep = "10m"

# How often an idle link shows that it is alive. On a metered link, raise it on both hosts.
# keepalive = "3s"

# The tree parity machine, which must be the same on both hosts.
# [machine]
# k = 3
# l = 8
# m = 3
# n = 60
# rule = "hebbian"
)";

bool present(const Path& path) {
  std::error_code unknown;
  return fs::exists(fs::symlink_status(path, unknown));
}

bool is_default(const Path& config_file) {
  return fs::absolute(config_file).lexically_normal() == default_config_file;
}

/// Whose a new secret must be for the daemon to read it. Only root has a choice.
std::optional<Owner> secret_owner(const Path& config_file, const Path& identity_file) {
  if (geteuid() != 0) return std::nullopt;
  const passwd* service = getpwnam("treekey");
  if (service != nullptr && is_default(config_file)) return Owner{service->pw_uid, service->pw_gid};
  struct stat identity{};
  if (stat(identity_file.c_str(), &identity) == 0) return Owner{identity.st_uid, identity.st_gid};
  return std::nullopt;
}

void print_public_key(const std::string& key, Format format) {
  print_line(format == Format::json ? fmt::format(R"({{"public_key":"{}"}})", key) : key);
}

/// A member of the daemon's group may not read the identity, but may ask the daemon.
std::string own_public_key(const ClientOptions& options) {
  if (!options.socket.empty()) return Client(options).status().public_key;
  const Config config = read_config(choose_config_file(options.config));
  const Path& file = config.identity_file.path;
  if (access(file.c_str(), R_OK) != 0 && present(find_socket(options))) {
    return Client(options).status().public_key;
  }
  return to_string(load_identity(file, config.secrets_dir).public_key());
}

Secret read_psk(const std::string& name) {
  const std::string shown = "the file given to --psk-file";  // its name may be a pasted PSK
  const Descriptor file(name == "-" ? dup(STDIN_FILENO)
                                    : open(expand_home(name).c_str(), O_RDONLY | O_CLOEXEC));
  if (!file) reject("cannot read {}: {}; check the path", shown, errno_text());
  return parse_psk(read_all(file.get(), shown, max_secret_file_size), printable(name));
}

void check_is_new(const Config& config, const std::string& name, const PublicKey& key) {
  for (const auto& [other, peer] : config.peers) {
    if (other == name) {
      reject(R"(peer {0} exists already, at {1}; run "treekey peer remove {0}" first)", name,
             peer.origin);
    }
    if (peer.public_key == key) {
      reject("peer {} at {} has that public key already; remove it first", other, peer.origin);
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

void delete_file(const Path& path) {
  if (unlink(path.c_str()) == 0 || errno == ENOENT) return;
  fail(ErrorCode::failed, "cannot delete {}: {}; use sudo", printable(path.string()), errno_text());
}

bool may_be_in_use(const Path& psk, const Path& config_file) {
  try {
    return std::ranges::any_of(read_config(config_file).peers, [&](const auto& peer) {
      std::error_code absent;
      return peer.second.psk_file && fs::equivalent(peer.second.psk_file->path, psk, absent);
    });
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

void init(const Arguments& arguments) {
  const Path file = choose_config_file(arguments.client.config);
  const Address listen = Address::parse(arguments.listen.value_or("[::]"));
  const bool configured = present(file);
  const Path identity_file = configured ? read_config(file).identity_file.path
                                        : file.parent_path() / default_identity_file;
  const bool identified = present(identity_file);
  if (configured && (identified || arguments.listen)) {
    fail(ErrorCode::failed,
         R"({} exists already, and init never overwrites; "treekey pubkey" prints the public key)",
         printable(file.string()));
  }

  // Whichever half an earlier attempt left is kept.
  SystemRandom random;
  const Identity identity =
      identified ? load_identity(identity_file, {}) : Identity::generate(random);
  make_folder(file.parent_path(), 0755);
  if (!identified) {
    write_file(identity_file, identity.to_pem().bytes(),
               {.replace = false, .owner = secret_owner(file, identity_file)});
  }
  if (!configured) {
    const std::string text =
        fmt::format(config_template, fmt::arg("listen", to_string(listen)),
                    fmt::arg("identity", default_identity_file),
                    fmt::arg("runtime_dir", is_default(file) ? default_runtime_dir : "run"));
    write_file(file, as_bytes(text), new_public_file);
  }
  note(
      fmt::format("{} is ready; give this public key to the other host", printable(file.string())));
  print_public_key(to_string(identity.public_key()), arguments.format);
}

void pubkey(const Arguments& arguments) {
  print_public_key(own_public_key(arguments.client), arguments.format);
}

void genpsk(const Arguments& /*arguments*/) {
  Secret psk(psk_size);
  SystemRandom().fill_secret(psk.writable());
  print(format_psk(psk).bytes());
}

void peer_add(const Arguments& arguments) {
  const std::string& name = arguments.peer;
  check_peer_name(name);
  PublicKey key;
  try {
    key = PublicKey::parse(arguments.public_key);
  } catch (const Error& error) {
    reject("the public key {}", error.what());
  }
  std::string text =
      fmt::format("[peers.{}]\npublic_key = \"{}\"\n",
                  name.find('.') == std::string::npos ? name : quote(name), to_string(key));
  std::vector<std::string> addresses;
  addresses.reserve(arguments.addresses.size());
  for (const std::string& each : arguments.addresses) {
    addresses.push_back(fmt::format("\"{}\"", to_string(Address::parse_to_dial(each))));
  }
  if (addresses.size() == 1) text += fmt::format("address = {}\n", addresses.front());
  if (addresses.size() > 1) text += fmt::format("address = [{}]\n", fmt::join(addresses, ", "));
  const Secret psk = arguments.psk_file ? read_psk(*arguments.psk_file) : Secret();
  if (!psk.empty()) text += fmt::format("psk_file = \"{}\"\n", peer_file(name, "psk").string());

  const Path file = choose_config_file(arguments.client.config);
  const Config config = read_config(file);
  check_is_new(config, name, key);
  const Path entry = file.parent_path() / peer_file(name, "toml");
  const Path psk_copy = file.parent_path() / peer_file(name, "psk");
  if (present(entry)) reject("{} exists already; choose another name", printable(entry.string()));
  if (!psk.empty() && present(psk_copy) && load_psk(psk_copy, config.secrets_dir) != psk) {
    reject("{} holds another PSK; move it away first", printable(psk_copy.string()));
  }

  make_folder(entry.parent_path(), 0755);
  if (!psk.empty()) {
    write_file(psk_copy, format_psk(psk).bytes(),
               {.owner = secret_owner(file, config.identity_file.path)});
  }
  write_file(entry, as_bytes(text), new_public_file);
  reload_if_running(arguments, file, fmt::format("added {}", name));
}

void peer_remove(const Arguments& arguments) {
  const std::string& name = arguments.peer;
  check_peer_name(name);
  const Path file = choose_config_file(arguments.client.config);
  const Path entry = file.parent_path() / peer_file(name, "toml");
  if (!present(entry)) {
    const Config config = read_config(file);
    if (!config.peers.contains(name)) {
      fail(ErrorCode::unknown_peer, R"(there is no peer {}; "treekey status" lists them)", name);
    }
    reject(R"(peer {} is defined at {}; delete it there and run "treekey reload")", name,
           config.peers.at(name).origin);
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

void reload(const Arguments& arguments) { Client(arguments.client).reload(); }

}  // namespace treekey::cli
