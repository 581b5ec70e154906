#include "client/cli/running_daemon.hpp"

#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>

#include "client/cli/config_lock.hpp"
#include "client/cli/output.hpp"
#include "client/lib/connection.hpp"
#include "client/lib/report.hpp"
#include "common/config/secret_files.hpp"
#include "common/util/text.hpp"

namespace treekey::cli {
namespace {

/// A file that is closed to this user may be open to the daemon. And a missing file may be a
/// systemd credential, if the daemon has the peer with a PSK.
void check_psks_load(PeerConfig peer, const Config& config, const v1::StatusReply& status) {
  const auto has_its_psk = [&](const v1::PeerReport& report) {
    return report.name() == peer.name && !(report.psk_id() + report.next_psk_id()).empty();
  };
  for (const std::optional<NamedFile>* file : {&peer.psk_file, &peer.next_psk_file}) {
    if (!*file || access((*file)->path.c_str(), R_OK) == 0) continue;
    if (errno == EACCES || std::ranges::any_of(status.peers(), has_its_psk)) return;
  }
  load_psks(peer, config.secrets_dir);
}

/// An older daemon does not report the setting.
void check_listen_is_unchanged(const Config& config, const v1::StatusReply& status) {
  const auto as_text = [](const Address& address) { return to_string(address); };
  if (status.listen().empty() || std::ranges::equal(config.listen, status.listen(), {}, as_text))
    return;
  reject("listen has changed, which takes a restart of treekeyd");
}

}  // namespace

RunningDaemon::RunningDaemon(ClientOptions options, const Path& config_file, DaemonUse use)
    : options_(std::move(options)),
      use_(use),
      follows_killed_command_(ConfigLock::is_abandoned(config_file)) {
  options_.config = config_file;
  // A typo in the main file must not put the service out of reach.
  if (options_.socket.empty() && config_file == default_config_file) {
    options_.socket = default_socket();
  }
}

bool RunningDaemon::can_be_found() const {
  return !options_.socket.empty() || options_.config.empty() ||
         access(options_.config.c_str(), F_OK) == 0;
}

bool RunningDaemon::is_running() const {
  if (!can_be_found()) return false;
  try {
    fetch_access(options_, {});
    return true;
  } catch (const NoDaemon&) {
    return false;
  } catch (const Error& error) {
    if (error.code() != ErrorCode::invalid) throw;
    return true;  // treekey 0.1 does not know the request
  }
}

bool RunningDaemon::grants(Operation operation, const std::string& peer) const {
  v1::AccessReply rights;
  try {
    rights = fetch_access(options_, {});
  } catch (const Error& error) {
    if (error.code() != ErrorCode::invalid) throw;
    return true;  // treekey 0.1 has no access rules
  }
  return rights.unrestricted() || std::ranges::any_of(rights.rules(), [&](const auto& rule) {
           return std::ranges::count(rule.allow(), to_string(operation)) > 0 &&
                  (peer.empty() || rule.all_peers() || std::ranges::count(rule.peers(), peer) > 0);
         });
}

void RunningDaemon::check_grants(Operation operation, const std::string& peer) const {
  if (grants(operation, peer)) return;
  fail(ErrorCode::unreachable,
       R"(access is denied: no rule grants this user {}; "treekey access" shows what is granted)",
       quote(to_string(operation)));
}

bool RunningDaemon::obeys_this_user() const {
  const uid_t user = fetch_access(options_, {}).user();
  struct stat socket{};
  return user == 0 || (stat(find_socket(options_).c_str(), &socket) == 0 && socket.st_uid == user);
}

std::optional<Config> RunningDaemon::read_its_config() const {
  const Path file = choose_config_file(options_.config);
  if (access(file.c_str(), R_OK) != 0) return std::nullopt;
  const auto resolve = [](const Path& socket) {
    std::error_code unknown;
    return std::filesystem::weakly_canonical(socket, unknown);
  };
  if (resolve(control_socket_of(file)) != resolve(find_socket(options_))) return std::nullopt;
  return read_config(file);
}

void RunningDaemon::check_reload(const std::string& changed_peer) const {
  check_grants(Operation::reload);
  std::optional<Config> config = read_its_config();
  if (!config || !grants(Operation::status)) return;
  const v1::StatusReply report = fetch_report(options_, "");
  for (const auto& [name, peer] : config->peers) {
    if (name != changed_peer) check_psks_load(peer, *config, report);
  }
  look_up_names(config->access);
  check_listen_is_unchanged(*config, report);
}

std::optional<PublicKey> RunningDaemon::own_key(const Config& config) const {
  if (config.identity) return config.identity->public_key();
  if (access(config.identity_file.path.c_str(), R_OK) == 0) {
    return load_identity(config.identity_file.path, config.secrets_dir).public_key();
  }
  // The identity may be a credential that only the service can read.
  try {
    if (!grants(Operation::status)) return std::nullopt;
    return PublicKey::parse(Client(options_).status().public_key);
  } catch (const Error&) {
    return std::nullopt;
  }
}

std::optional<v1::StatusReply> RunningDaemon::status(const std::string& peer) const {
  if (!can_be_found()) return std::nullopt;
  try {
    return fetch_report(options_, peer);
  } catch (const NoDaemon&) {
    return std::nullopt;
  }
}

std::string RunningDaemon::tunnel_state(const std::string& peer) const {
  ClientOptions impatient = options_;
  impatient.timeout = {};
  try {
    return RunningDaemon(impatient).grants(Operation::status)
               ? fetch_report(impatient, peer).peers(0).wireguard()
               : "";
  } catch (const Error&) {
    return "";
  }
}

std::string RunningDaemon::start_command() const {
  return options_.config == default_config_file
             ? "sudo systemctl enable --now treekeyd"
             : "treekeyd --config " + printable(options_.config.string());
}

void RunningDaemon::reload_if_running() const {
  try {
    Client(options_).reload();
  } catch (const NoDaemon&) {
    return;
  }
}

void RunningDaemon::reload_before(std::string_view step) const {
  try {
    if (use_ == DaemonUse::command) return reload_if_running();
    if (is_running()) check_reload();
  } catch (const Error& failure) {
    fail(failure.code(), "nothing was changed, since a {} takes a reload, which fails: {}", step,
         failure.what());
  }
}

std::optional<Error> RunningDaemon::try_reload(std::string_view done) const {
  try {
    Client(options_).reload();
    note(fmt::format("{}, and the daemon has reloaded", done));
  } catch (const NoDaemon&) {
    note(fmt::format("{}; the daemon is not running, and will see this when it starts", done));
  } catch (const Error& failure) {
    return failure;
  }
  return std::nullopt;
}

Step RunningDaemon::reload_step(const std::string& done, const std::string& changed_peer) const {
  const auto check = [this, changed_peer] {
    try {
      if (is_running()) check_reload(changed_peer);
    } catch (const Error& failure) {
      fail(failure.code(), "the daemon would not reload: {}", failure.what());
    }
  };
  const auto commit = [this, done] {
    if (const std::optional<Error> failure = try_reload(done)) {
      fail(failure->code(), "{}, but the daemon did not reload: {}", done, failure->what());
    }
  };
  return {.description = "have the daemon reload, if it runs", .check = check, .commit = commit};
}

Step RunningDaemon::revoking_reload_step(const std::string& peer, const std::string& done) const {
  Step step = reload_step(done, peer);
  step.commit = [this, peer, done] {
    if (const std::optional<Error> failure = reload_or_cut_off(peer, done)) throw Error(*failure);
  };
  return step;
}

Step RunningDaemon::removing_reload_step(const std::string& peer, const std::string& done) const {
  Step step = reload_step(done, peer);
  step.check = [this] {
    if (is_running()) check_grants(Operation::reload);
  };
  step.commit = [this, peer, done] {
    if (const std::optional<Error> failure = reload_or_cut_off(peer, done)) note(failure->what());
  };
  return step;
}

bool RunningDaemon::try_cut_off(const std::string& peer) const {
  if (use_ == DaemonUse::ask_only) return false;
  try {
    cut_off(options_, peer);
    return true;
  } catch (const Error&) {
    return false;
  }
}

bool RunningDaemon::try_suspend(const std::string& peer) const {
  try {
    suspend(options_, peer);
    return true;
  } catch (const Error&) {
    return false;
  }
}

// The reload comes first, since it may show that the peer is still defined in another file.
std::optional<Error> RunningDaemon::reload_or_cut_off(const std::string& peer,
                                                      std::string_view done) const {
  const std::optional<Error> failure = try_reload(done);
  if (!failure) return std::nullopt;
  if (!try_cut_off(peer)) {
    fail(failure->code(),
         R"({}, but {} still gets keys until "sudo treekey reload" succeeds. The daemon did not )"
         "reload: {}",
         done, peer, failure->what());
  }
  return Error(
      failure->code(),
      fmt::format("{}. The daemon has cut off {} and wiped its keys, but did not reload: {}", done,
                  peer, failure->what()));
}

}  // namespace treekey::cli
