#include "client/cli/running_daemon.hpp"

#include <unistd.h>

#include <algorithm>

#include "client/cli/output.hpp"
#include "client/lib/connection.hpp"
#include "client/lib/report.hpp"
#include "common/config/secret_files.hpp"
#include "common/util/text.hpp"

namespace treekey::cli {
namespace {

/// Asking without the grant would put a denial in the daemon's log.
bool may_ask_for_status(const ClientOptions& daemon) {
  const v1::AccessReply access = fetch_access(daemon, {});
  return access.unrestricted() || std::ranges::any_of(access.rules(), [](const auto& rule) {
           return std::ranges::count(rule.allow(), "status") > 0;
         });
}

}  // namespace

RunningDaemon::RunningDaemon(ClientOptions options, const Path& config_file)
    : options_(std::move(options)) {
  options_.config = config_file;
  // A typo in the main file must not put the service out of reach.
  if (options_.socket.empty() && config_file == default_config_file) {
    options_.socket = default_socket();
  }
}

std::optional<PublicKey> RunningDaemon::own_key(const Config& config) const {
  if (access(config.identity_file.path.c_str(), R_OK) == 0) {
    return load_identity(config.identity_file.path, config.secrets_dir).public_key();
  }
  // The identity may be a credential that only the service can read.
  try {
    if (!may_ask_for_status(options_)) return std::nullopt;
    return PublicKey::parse(Client(options_).status().public_key);
  } catch (const Error&) {
    return std::nullopt;
  }
}

std::optional<v1::StatusReply> RunningDaemon::status(const std::string& peer) const {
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
    return may_ask_for_status(impatient) ? fetch_report(impatient, peer).peers(0).wireguard() : "";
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
    reload_if_running();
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

void RunningDaemon::reload(std::string_view done) const {
  if (const std::optional<Error> failure = try_reload(done)) {
    fail(failure->code(), "{}, but the daemon did not reload: {}", done, failure->what());
  }
}

bool RunningDaemon::try_cut_off(const std::string& peer) const {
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
void RunningDaemon::reload_or_cut_off(const std::string& peer, std::string_view done) const {
  const std::optional<Error> failure = try_reload(done);
  if (!failure) return;
  if (!try_cut_off(peer)) {
    fail(failure->code(),
         R"({}, but {} still gets keys until "sudo treekey reload" succeeds. The daemon did not )"
         "reload: {}",
         done, peer, failure->what());
  }
  throw CutOff(
      failure->code(),
      fmt::format("{}. The daemon has cut off {} and wiped its keys, but did not reload: {}", done,
                  peer, failure->what()));
}

}  // namespace treekey::cli
