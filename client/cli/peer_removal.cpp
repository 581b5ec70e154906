// `treekey peer remove`.

#include <memory>

#include "client/cli/config_change.hpp"
#include "client/cli/missed_reload.hpp"
#include "client/cli/output.hpp"
#include "client/cli/peer_entries.hpp"
#include "client/cli/peer_psks.hpp"
#include "client/cli/setup.hpp"
#include "common/util/file_changes.hpp"
#include "common/util/text.hpp"

namespace treekey::cli {
namespace {

bool has_wireguard_key(const TomlTable& peers, const std::string& name) {
  try {
    const std::optional<TomlTable> peer = peers.table(name);
    return peer && peer->has("wireguard_key");
  } catch (const Error&) {
    return false;  // a broken entry can be removed too
  }
}

/// `state` is empty if the daemon has not told it.
void advise_on_tunnel(const std::string& name, const std::string& state) {
  const std::string_view outcome =
      state == "waiting" ? "is not keyed, so treekey leaves it open"
      : state.empty()    ? "is closed once the service learns of this, if it was keyed"
                         : "is closed, and a running service ends its session";
  note(
      fmt::format("the WireGuard tunnel with {} {}; delete that peer from the WireGuard "
                  "configuration too, such as /etc/wireguard/wg0.conf",
                  name, outcome));
}

/// For a peer with no file of its own. That file may have been deleted while another one is broken,
/// and then the daemon still has the peer.
Config read_config_or_cut_off(const std::string& name, const Path& config_file,
                              const RunningDaemon& daemon) {
  try {
    return read_config(config_file);
  } catch (const Error& error) {
    if (file_defining(name, config_file) || !daemon.try_cut_off(name)) throw;
    reject(
        "no file defines {0}, so if the daemon still had a peer {0}, it is now cut off. The "
        "configuration is broken: {1}",
        name, error.what());
  }
}

/// A broken file may go, but not one that also defines other peers. Returns whether the peer has a
/// wireguard_key.
bool check_entry_may_go(const Path& entry, const std::string& name) {
  const std::optional<TomlTable> peers = TomlTable::load_leniently(entry).table("peers");
  for (const std::string& other : peers ? peers->keys() : std::vector<std::string>()) {
    if (other == name) continue;
    peers->refuse(other, R"(the file defines another peer; edit it and run "treekey reload")");
  }
  return peers && has_wireguard_key(*peers, name);
}

/// All that follows the deletion of the peer's file. A file that is left must not keep the peer
/// connected, so that failure is reported after the reload.
void plan_rest_of_removal(Plan& plan, const std::string& name, const Path& file,
                          const RunningDaemon& daemon) {
  const PeerFiles files(name);
  const Path entry = file.parent_path() / files.entry;
  const auto psk_failure = std::make_shared<std::string>();
  const auto defer = [psk_failure](const Error& error) { *psk_failure = error.what(); };
  // Otherwise a power cut could bring the entry back without its state.
  if (present(entry)) plan.add({.commit = [entry] { sync_folder_of(entry); }}, defer);
  plan_deleting_unused_psks(plan, {files.psk, files.next_psk}, {entry, ""}, file, defer);

  const std::optional<Path> other_file = file_defining(name, file, entry);
  plan.add(daemon.removing_reload_step(
      name, other_file ? "deleted " + printable(entry.string()) : "removed " + name));
  const auto report_leftovers = [=] {
    if (other_file) {
      fail(ErrorCode::failed,
           R"(peer {} is also defined in {}; delete it there and run "treekey reload")", name,
           printable(other_file->string()));
    }
    if (psk_failure->empty()) return;
    fail(ErrorCode::failed, "the PSK of {} is left, to be deleted by hand: {}", name, *psk_failure);
  };
  if (!other_file) plan_deleting_leftover_state(plan, name, file);
  plan.add({.check = report_leftovers, .commit = report_leftovers});
  plan.wipes_keys_of(name);
}

void plan_removal(Plan& plan, const Arguments& arguments, const Path& file,
                  const RunningDaemon& daemon) {
  const std::string& name = arguments.peer;
  const Path entry = file.parent_path() / PeerFiles(name).entry;
  if (present(entry)) {
    const bool names_tunnel = check_entry_may_go(entry, name);
    plan.add({.description = "delete " + printable(entry.string()),
              .check = [entry] { check_may_delete(entry); },
              .commit =
                  [entry, name, names_tunnel, &daemon] {
                    const std::string state = daemon.tunnel_state(name);
                    delete_file(entry);
                    if (names_tunnel || !state.empty()) advise_on_tunnel(name, state);
                  }});
    if (names_tunnel)
      plan.add({.description = "close the peer's WireGuard tunnel, if it is keyed"});
    return plan_rest_of_removal(plan, name, file, daemon);
  }

  const Config config = read_config_or_cut_off(name, file, daemon);
  if (!arguments.if_exists || config.peers.contains(name)) {
    reject(R"(peer {} is defined at {}; delete it there and run "treekey reload")", name,
           find_peer(config, name).origin);
  }
  const DaemonLag lag = find_lag(daemon, config, name, nullptr);
  if (lag == DaemonLag::revoked_credentials) return plan_rest_of_removal(plan, name, file, daemon);
  if (daemon.follows_killed_command()) {  // it may have deleted only the entry
    const PeerFiles files(name);
    plan_deleting_unused_psks(plan, {files.psk, files.next_psk}, {entry, ""}, file);
    plan_deleting_leftover_state(plan, name, file);
  }
  plan_catching_up(plan, lag, daemon, name, fmt::format("there is no peer {} to remove", name));
}

}  // namespace

void peer_remove(const Arguments& arguments) {
  check_peer_name(arguments.peer);
  const Planner planner = [&](Plan& plan, const Path& file, const RunningDaemon& daemon) {
    plan_removal(plan, arguments, file, daemon);
  };
  print_peer_outcome(arguments, arguments.if_exists ? change_config_if_needed(arguments, planner)
                                                    : change_config(arguments, planner));
}

}  // namespace treekey::cli
