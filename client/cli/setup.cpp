// The commands that write the configuration and the identity.

#include "client/cli/setup.hpp"

#include <pwd.h>
#include <sys/stat.h>
#include <unistd.h>

#include "client/cli/config_lock.hpp"
#include "client/cli/output.hpp"
#include "client/cli/running_daemon.hpp"
#include "client/lib/connection.hpp"
#include "common/config/config.hpp"
#include "common/config/secret_files.hpp"
#include "common/config/state_folder.hpp"
#include "common/config/zones.hpp"
#include "common/util/encoding.hpp"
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

std::string first_config_text(const Path& file, const std::optional<Address>& listen) {
  return fmt::format(config_template, fmt::arg("listen", to_string(listen.value_or(Address{"::"}))),
                     fmt::arg("identity", default_identity_file),
                     fmt::arg("runtime_dir", is_default(file) ? default_runtime_dir : "run"),
                     fmt::arg("access", is_default(file) ? package_rules() : ""));
}

/// Has the configuration and the identity written, where they are missing. So whichever half an
/// earlier attempt left is kept. Returns the configuration, with its identity.
Config plan_first_files(Plan& plan, const Path& file, const std::optional<Address>& listen) {
  const bool configured = present(file);
  const std::string text = configured ? "" : first_config_text(file, listen);
  Config config = configured
                      ? read_main_file(file)
                      : parse_config(TomlTable::parse(as_bytes(text), printable(file.string())),
                                     folder_of(file));
  const Path& identity_file = config.identity_file.path;
  plan.make_folder(file.parent_path(), 0755);
  if (present(identity_file)) {
    config.identity = load_identity(identity_file, config.secrets_dir);
  } else {
    check_no_next_identity(config.next_identity_file.path);
    SystemRandom random;
    config.identity = Identity::generate(random);
    plan.write(identity_file, config.identity->to_pem().bytes(),
               {.replace = false, .owner = secret_owner(file, identity_file)});
  }
  if (!configured) plan.write(file, as_bytes(text), new_public_file);
  // Only invitations and changes of credentials need the folder.
  plan_state_folder(plan, config, file, [](const Error& error) {
    note(fmt::format("credentials cannot change until state_dir is writable: {}", error.what()));
  });
  return config;
}

/// The lock is a file in the configuration's folder, so that folder comes first.
void make_config_folder(const Path& file) {
  SystemRandom random;
  Identity::generate(random);  // if OpenSSL cannot do this, no folder is left behind
  make_folder(file.parent_path(), 0755);
}

bool has_both_files(const Path& file) {
  return present(file) && present(read_main_file(file).identity_file.path);
}

/// The public key of a daemon whose identity is a systemd credential. That needs no file, and
/// overrides any file that there is.
std::optional<std::string> key_of_managed_identity(const ClientOptions& options, const Path& file) {
  if (!present(file)) return std::nullopt;
  const RunningDaemon daemon(options, file, DaemonUse::ask_only);
  if (!daemon.is_running() || !daemon.grants(Operation::status)) return std::nullopt;
  const auto status = daemon.status();
  if (!status || !status->identity_is_managed()) return std::nullopt;
  return to_base64(as_bytes(status->public_key()));
}

/// `key` is empty in a dry run that would make the identity.
void print_init_result(const std::string& key, const Outcome& outcome, Format format) {
  if (format == Format::json) {
    outcome.print_json(fmt::format(R"({{"public_key":{}}})", json_text_or_null(key)));
  } else if (!key.empty()) {
    print_line(key);
  }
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

/// Ends `init` on a host that needs none: with the public key for --if-missing, and otherwise with
/// an error. Returns false if there is something to write.
bool finish_if_set_up(const Arguments& arguments, const Path& file,
                      const std::optional<Address>& listen) {
  const bool complete = has_both_files(file);
  if (!arguments.if_missing) {
    if (!complete && !(listen && present(file))) return false;
    fail(ErrorCode::failed,
         R"({} exists already, and init never overwrites; "treekey pubkey" prints the public key)",
         printable(file.string()));
  }
  std::optional<std::string> key = key_of_managed_identity(arguments.client, file);
  if (!key && complete) key = own_public_key({.config = file, .timeout = arguments.client.timeout});
  if (!key) return false;
  if (listen && read_main_file(file).listen != std::vector{*listen}) {
    note(
        fmt::format("{} exists with another listen, which stays; to change it, edit that file and "
                    "restart the daemon",
                    printable(file.string())));
  }
  print_init_result(*key, Plan().run(arguments.dry_run), arguments.format);
  return true;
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

void plan_state_folder(Plan& plan, const Config& config, const Path& config_file,
                       const Plan::Handler& on_failure) {
  if (present(config.state_dir)) return;
  plan.make_folder(config.state_dir, StateFolder::mode,
                   secret_owner(config_file, config.identity_file.path), on_failure);
}

void init_unless_configured(const Path& file) {
  if (present(file)) return;
  make_config_folder(file);
  const ConfigLock lock(file);
  if (present(file)) return;  // another command has just made it
  Plan plan;
  plan_first_files(plan, file, std::nullopt);
  plan.apply();
  note(fmt::format("made the configuration {}", printable(file.string())));
}

Config plan_init_unless_configured(Plan& plan, const Path& file) {
  return present(file) ? read_config(file) : plan_first_files(plan, file, std::nullopt);
}

void init(const Arguments& arguments) {
  const Path file = choose_config_file(arguments.client.config);
  std::optional<Address> listen;
  if (arguments.listen) check_zone_is_given(listen.emplace(Address::parse(*arguments.listen)));
  const bool looks_first = arguments.if_missing || arguments.dry_run;  // so as to take no lock
  if (looks_first && finish_if_set_up(arguments, file, listen)) return;
  std::optional<ConfigLock> lock;
  if (!arguments.dry_run) {
    make_config_folder(file);
    lock.emplace(file);
    if (finish_if_set_up(arguments, file, listen)) return;
  }
  Plan plan;
  const Config config = plan_first_files(plan, file, listen);
  const Outcome outcome = plan.run(arguments.dry_run);
  if (!outcome.is_dry_run) {
    note(fmt::format(
        R"({} is ready; pair this host with "treekey invite" or "treekey join", or give )"
        "this public key to the other host",
        printable(file.string())));
  }
  const bool has_key = present(config.identity_file.path);
  print_init_result(has_key ? to_string(config.identity->public_key()) : "", outcome,
                    arguments.format);
}

void pubkey(const Arguments& arguments) {
  const std::string key = own_public_key(arguments.client);
  print_line(arguments.format == Format::json ? fmt::format(R"({{"public_key":"{}"}})", key) : key);
}

void genpsk(const Arguments& /*arguments*/) {
  Secret psk(Psk::size);
  SystemRandom().fill_secret(psk.writable());
  print(format_psk(psk.bytes()).bytes());
}

}  // namespace treekey::cli
