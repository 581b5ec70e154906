#include "client/cli/missed_reload.hpp"

#include "client/cli/state_access.hpp"
#include "common/config/weak_psk.hpp"

namespace treekey::cli {
namespace {

bool has_same_settings(const v1::PeerReport& report, const PeerConfig& peer) {
  return report.address() == (peer.addresses.empty() ? "" : to_string(peer.addresses.front())) &&
         report.pool_target() == peer.pool && report.wireguard_key() == peer.wireguard_key;
}

/// A PSK may be a credential that only the service gets, and the daemon ignores a weak next PSK.
bool knows_psks_of(PeerConfig peer, const Config& config) {
  try {
    load_psks(peer, config.secrets_dir);
  } catch (const Error&) {
    return false;
  }
  return !peer.next_psk || !WeakPskCheck(config).weakness_of(*peer.next_psk);
}

/// treekey 0.2 and older report no PSK.
bool is_too_old_to_compare(const v1::StatusReply& status) {
  return status.version().starts_with("0.1.") || status.version().starts_with("0.2.");
}

std::string bytes_of(const std::optional<PublicKey>& key) {
  return key ? std::string(as_chars(key->bytes)) : "";
}

DaemonLag compare_credentials(const v1::PeerReport& report, const Config& config,
                              const PeerConfig& peer) {
  std::optional<PairState> state = try_read_credentials(config, peer);
  if (!state || state->open_invitation || state->is_lost()) return DaemonLag::none;
  move_on_as_reported(*state, report);

  const std::string key = bytes_of(state->key.in_use);
  bool is_same =
      key == report.public_key() && bytes_of(state->key.next) == report.next_public_key();
  if (key != report.public_key() && key != report.next_public_key()) {
    return DaemonLag::revoked_credentials;
  }
  if (knows_psks_of(peer, config)) {
    const std::string psk = short_id(state->psk.in_use);
    if (psk != report.psk_id() && (psk.empty() || psk != report.next_psk_id())) {
      return DaemonLag::revoked_credentials;
    }
    is_same = is_same && psk == report.psk_id() &&
              short_id(state->psk.next.value_or(Psk())) == report.next_psk_id() &&
              state->is_outdated() == report.config_outdated();
  }
  return is_same ? DaemonLag::none : DaemonLag::settings;
}

}  // namespace

// The report lacks some settings, such as a second address. So a killed command and a failed reload
// count as well.
DaemonLag find_lag(const RunningDaemon& daemon, const Config& config, const std::string& name,
                   const PeerConfig* peer) {
  std::optional<v1::StatusReply> status;
  try {
    if (!daemon.is_running()) return DaemonLag::none;
    if (!daemon.grants(Operation::status, name)) return DaemonLag::unknown;
    status = daemon.status(name);
  } catch (const Error& error) {
    if (error.code() != ErrorCode::unknown_peer) throw;
    return peer != nullptr ? DaemonLag::settings : DaemonLag::none;
  }
  if (!status) return DaemonLag::none;
  if (peer == nullptr) return DaemonLag::revoked_credentials;
  if (is_too_old_to_compare(*status)) return DaemonLag::unknown;
  const v1::PeerReport& report = status->peers(0);
  if (report.has_require_post_quantum() &&
      report.require_post_quantum() != peer->require_post_quantum) {
    return DaemonLag::revoked_credentials;
  }
  const DaemonLag lag = compare_credentials(report, config, *peer);
  if (lag != DaemonLag::none) return lag;
  const bool was_interrupted = daemon.follows_killed_command() || !status->reload_error().empty();
  return was_interrupted || !has_same_settings(report, *peer) ? DaemonLag::settings
                                                              : DaemonLag::none;
}

void plan_catching_up(Plan& plan, DaemonLag lag, const RunningDaemon& daemon,
                      const std::string& peer, const std::string& state) {
  if (lag == DaemonLag::none) return plan.add_note(state);
  if (lag == DaemonLag::revoked_credentials) {
    plan.wipes_keys_of(peer);
    return plan.add(daemon.revoking_reload_step(
        peer, state + ", but the daemon had other credentials, whose keys are wiped"));
  }
  Step reload = daemon.reload_step(state, peer);
  if (lag == DaemonLag::unknown) reload.description.clear();  // only a precaution
  plan.add(std::move(reload));
}

}  // namespace treekey::cli
