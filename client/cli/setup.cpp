// The commands that write the configuration and the identity.

#include "client/cli/setup.hpp"

#include <pwd.h>
#include <sys/stat.h>
#include <unistd.h>

#include "client/cli/config_lock.hpp"
#include "client/cli/output.hpp"
#include "client/lib/connection.hpp"
#include "common/config/config.hpp"
#include "common/config/secret_files.hpp"
#include "common/config/state_folder.hpp"
#include "common/config/zones.hpp"
#include "common/util/text.hpp"
#include "common/util/users.hpp"

namespace treekey::cli {
namespace {

namespace fs = std::filesystem;

constexpr std::string_view config_template =
    R"(# treekeyd's configuration. Apply a change with "treekey reload".
# Peers are in peers.d, where "treekey invite", "treekey join" and "treekey peer add" put them.

# Where to accept calls. "[::]" is every address of both families; [] only dials.
listen = ["{listen}"]

# This host's private key. "treekey pubkey" prints the public one.
identity = "{identity}"

# The control socket and the key store. Keys stay off the disk if this folder is in memory.
runtime_dir = "{runtime_dir}"

# The credentials that the daemon learns in a join or a change. Back it up with the identity.
# state_dir = "state"

# How often the current key is replaced.
# rotate = "2m"

# How long an old key, or an unclaimed one-time key, stays available by its ID.
# keep = "10m"

# How often an idle link shows that it is alive. On a metered link, raise it on both hosts.
# keepalive = "3s"
{access}
# The tree parity machine, which must be the same on both hosts.
# [machine]
# k = 3
# l = 8
# m = 3
# n = 60
# rule = "hebbian"
)";

/// For the package's users and group, of which a system may lack any. The rules have no [header],
/// so that a line added at the file's end is still a main setting.
std::string package_rules() {
  std::string text;
  if (find_user("treekey-wireguard")) {
    text += R"(access.wireguard = { users = ["treekey-wireguard"], allow = ["get"], )"
            "labels = [\"wireguard\"] }\n";
  }
  if (find_user("treekey-etsi")) {
    text += R"(access.etsi = { users = ["treekey-etsi"], allow = ["new", "claim", "status"], )"
            "labels = [\"etsi014:*\"] }\n";
  }
  if (find_user("treekey-metrics")) {
    text += "access.metrics = { users = [\"treekey-metrics\"], allow = [\"status\"] }\n";
  }
  if (find_group("treekey")) text += "access.members = { groups = [\"treekey\"] }\n";
  if (text.empty()) return text;
  return "\n# Who may ask for what, beside root. A rule for a user replaces those for its groups.\n"
         "# Add more like these, or as [access.NAME] tables at the end of this file.\n" +
         text;
}

bool is_default(const Path& config_file) {
  return fs::absolute(config_file).lexically_normal() == default_config_file;
}

/// The daemon would announce a leftover next identity to the new identity's peers, although a thief
/// or a clone may have a copy of it.
void check_no_next_identity(const Path& next_file) {
  if (!present(next_file)) return;
  fail(ErrorCode::failed,
       "{} is the next identity of an earlier one; delete it, or if the peers know it and it is "
       "still secret, put it in the identity's place",
       printable(next_file.string()));
}

/// Writes the configuration and the identity, where they are missing. Returns the public key.
PublicKey write_first_files(const Path& file, const std::optional<Address>& listen,
                            Identity identity) {
  const bool configured = present(file);
  const Path identity_file = configured ? read_main_file(file).identity_file.path
                                        : file.parent_path() / default_identity_file;
  const bool identified = present(identity_file);
  if (configured && (identified || listen)) {
    fail(ErrorCode::failed,
         R"({} exists already, and init never overwrites; "treekey pubkey" prints the public key)",
         printable(file.string()));
  }

  if (!identified) {
    check_no_next_identity(configured ? read_main_file(file).next_identity_file.path
                                      : default_next_identity_file(identity_file));
  }

  // Whichever half an earlier attempt left is kept.
  if (identified) {
    identity = load_identity(identity_file, {});
  } else {
    write_file(identity_file, identity.to_pem().bytes(),
               {.replace = false, .owner = secret_owner(file, identity_file)});
  }
  if (!configured) {
    const std::string text =
        fmt::format(config_template, fmt::arg("listen", to_string(listen.value_or(Address{"::"}))),
                    fmt::arg("identity", default_identity_file),
                    fmt::arg("runtime_dir", is_default(file) ? default_runtime_dir : "run"),
                    fmt::arg("access", is_default(file) ? package_rules() : ""));
    write_file(file, as_bytes(text), new_public_file);
  }
  // A peer may pin this identity at once, so it must outlast a power cut.
  for (const Path& written : {identity_file, file}) sync_folder_of(written);
  try {
    make_state_folder(read_main_file(file), file);
  } catch (const Error& error) {  // only invitations and changes of credentials need the folder
    note(fmt::format("credentials cannot change until state_dir is writable: {}", error.what()));
  }
  return identity.public_key();
}

void print_public_key(const std::string& key, Format format) {
  print_line(format == Format::json ? fmt::format(R"({{"public_key":"{}"}})", key) : key);
}

/// A member of the daemon's group may not read the identity, but may ask the daemon.
std::string own_public_key(const ClientOptions& options) {
  if (!options.socket.empty()) return Client(options).status().public_key;
  const Config config = read_main_file(choose_config_file(options.config));
  const Path& file = config.identity_file.path;
  if (access(file.c_str(), R_OK) != 0 && present(find_socket(options))) {
    return Client(options).status().public_key;
  }
  return to_string(load_identity(file, config.secrets_dir).public_key());
}

}  // namespace

bool present(const Path& path) {
  std::error_code unknown;
  return fs::exists(fs::symlink_status(path, unknown));
}

std::optional<Owner> secret_owner(const Path& config_file, const Path& identity_file) {
  if (geteuid() != 0) return std::nullopt;
  const passwd* service = getpwnam("treekey");
  if (service != nullptr && is_default(config_file)) return Owner{service->pw_uid, service->pw_gid};
  struct stat identity{};
  if (stat(identity_file.c_str(), &identity) == 0) return Owner{identity.st_uid, identity.st_gid};
  return std::nullopt;
}

void check_daemon_could_read_secret(const Config& config) {
  struct stat socket{};
  if (geteuid() == 0 || stat((config.runtime_dir / control_socket_name).c_str(), &socket) != 0 ||
      socket.st_uid == 0 || socket.st_uid == geteuid()) {
    return;
  }
  reject("the daemon runs as {}, and could not read a secret file of this user; use sudo",
         user_name(socket.st_uid));
}

PendingFile prepare_rewrite(const Path& file, std::string_view text) {
  const Path target = fs::canonical(file);
  struct stat status{};
  if (stat(target.c_str(), &status) != 0)
    reject("cannot read {}: {}", printable(file.string()), errno_text());
  return {target,
          as_bytes(text),
          {.mode = status.st_mode & 0777, .owner = Owner{status.st_uid, status.st_gid}}};
}

void make_state_folder(const Config& config, const Path& config_file) {
  const Path& folder = config.state_dir;
  if (present(folder)) return;
  make_folder(folder, StateFolder::mode);
  const std::optional<Owner> owner = secret_owner(config_file, config.identity_file.path);
  if (owner && lchown(folder.c_str(), owner->user, owner->group) != 0) {
    const std::string cause = errno_text();
    fail(ErrorCode::failed, "cannot give {} to the daemon's user: {}", printable(folder.string()),
         cause);
  }
  sync_folder_of(folder);
}

void init_unless_configured(const Path& file) {
  if (present(file)) return;
  SystemRandom random;
  Identity identity = Identity::generate(random);
  make_folder(file.parent_path(), 0755);
  const ConfigLock lock(file);
  if (present(file)) return;  // another command has just made it
  write_first_files(file, std::nullopt, std::move(identity));
  note(fmt::format("made the configuration {}", printable(file.string())));
}

void init(const Arguments& arguments) {
  const Path file = choose_config_file(arguments.client.config);
  std::optional<Address> listen;
  if (arguments.listen) check_zone_is_given(listen.emplace(Address::parse(*arguments.listen)));
  SystemRandom random;
  Identity identity = Identity::generate(random);  // first, so that a failure leaves no folder
  make_folder(file.parent_path(), 0755);
  const ConfigLock lock(file);
  const PublicKey key = write_first_files(file, listen, std::move(identity));
  note(
      fmt::format(R"({} is ready; pair this host with "treekey invite" or "treekey join", or give )"
                  "this public key to the other host",
                  printable(file.string())));
  print_public_key(to_string(key), arguments.format);
}

void pubkey(const Arguments& arguments) {
  print_public_key(own_public_key(arguments.client), arguments.format);
}

void genpsk(const Arguments& /*arguments*/) {
  Secret psk(Psk::size);
  SystemRandom().fill_secret(psk.writable());
  print(format_psk(psk.bytes()).bytes());
}

void reload(const Arguments& arguments) { Client(arguments.client).reload(); }

}  // namespace treekey::cli
