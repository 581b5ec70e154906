// `treekey reload`, `rotate` and `peer renew-psk`. The daemon makes these changes, and no file of
// the configuration is written. Each is an action and not a state, so it always counts as a change.

#include <thread>

#include "client/cli/output.hpp"
#include "client/cli/plan.hpp"
#include "client/cli/running_daemon.hpp"
#include "client/cli/state_access.hpp"
#include "client/lib/report.hpp"

namespace treekey::cli {
namespace {

Outcome run_step(const Arguments& arguments, Step step) {
  Plan plan;
  plan.add(std::move(step));
  return plan.run(arguments.dry_run);
}

v1::PeerReport report_on_one_peer(const ClientOptions& client, const std::string& peer) {
  const v1::StatusReply status = fetch_report(client, peer);
  if (status.peers_size() == 1) return status.peers(0);
  if (status.peers().empty()) {
    fail(
        ErrorCode::unknown_peer,
        R"(there are no peers; add one with "treekey invite", "treekey join" or "treekey peer add")");
  }
  reject(R"(there are {} peers; name one from "treekey status")", status.peers_size());
}

/// A rotation and a renewal both need a link, and wait for one.
void check_link_comes_up(const ClientOptions& client, v1::PeerReport report) {
  const Time deadline = BootClock::now() + client.timeout;
  while (report.state() != "up") {
    if (BootClock::now() >= deadline) {
      fail(ErrorCode::timeout, "there is no link with {}: {}", report.name(),
           report.last_error().empty() ? "it has not connected" : report.last_error());
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(100));
    report = report_on_one_peer(client, report.name());
  }
}

/// Returns the peer's name, as far as the daemon tells it to this user.
std::string check_may_rotate(const ClientOptions& client, const std::string& peer) {
  const RunningDaemon daemon(client);
  daemon.check_grants(Operation::rotate, peer);
  if (!daemon.grants(Operation::status, peer)) return peer;
  const v1::PeerReport report = report_on_one_peer(client, peer);
  check_link_comes_up(client, report);
  return report.name();
}

bool has_unused_next_psk_file(const RunningDaemon& daemon, const v1::PeerReport& report) {
  const std::optional<Config> config =
      report.next_psk_id().empty() ? std::nullopt : daemon.read_its_config();
  if (!config || !config->peers.contains(report.name())) return false;
  const auto state = try_read_credentials(*config, config->peers.at(report.name()));
  return state && state->psk.next_is_declared;
}

void check_may_renew(const ClientOptions& client, const std::string& peer) {
  const RunningDaemon daemon(client);
  if (!daemon.obeys_this_user()) {
    fail(ErrorCode::unreachable, "access is denied: renewing a PSK takes sudo");
  }
  const v1::PeerReport report = report_on_one_peer(client, peer);
  if (report.joining()) {
    reject(R"(the join with {} has not finished, and brings a new PSK; see "treekey status")",
           peer);
  }
  if (has_unused_next_psk_file(daemon, report)) {
    reject(
        "{0} has a next_psk_file that has not replaced its PSK yet; give it to both hosts, or take "
        R"(it out with "treekey peer set {0} --no-next")",
        peer);
  }
  if (report.psk_id().empty() || report.weak_psk()) {
    reject(
        "{0} has {1}, so a renewed one would not be post-quantum; make one with "
        R"("treekey genpsk", and on both hosts run: treekey peer set NAME --next-psk-file FILE)",
        peer, report.weak_psk() ? "a PSK that is no secret" : "no PSK");
  }
  check_link_comes_up(client, report);
}

}  // namespace

void reload(const Arguments& arguments) {
  const Outcome outcome =
      run_step(arguments, {.description = "have the daemon reload",
                           .check = [&] { RunningDaemon(arguments.client).check_reload(); },
                           .commit = [&] { Client(arguments.client).reload(); }});
  if (arguments.format == Format::json) outcome.print_json();
}

void rotate(const Arguments& arguments) {
  Key key;
  const Outcome outcome = run_step(
      arguments, {.description = "replace the current key",
                  .check = [&] { key.peer = check_may_rotate(arguments.client, arguments.peer); },
                  .commit = [&] { key = rotate_key(arguments.client, arguments.peer); }});
  if (arguments.format == Format::json) {
    outcome.print_json(fmt::format(R"({{"peer":{},"id":{}}})", json_text_or_null(key.peer),
                                   json_text_or_null(key.id)));
  } else if (!key.id.empty()) {
    print_line(key.id);
  }
}

void peer_renew_psk(const Arguments& arguments) {
  const std::string& name = arguments.peer;
  check_peer_name(name);
  const auto renew = [&] {
    renew_psk(arguments.client, name);
    note(fmt::format(
        R"(this host and {0} have a new PSK; to put it in the configuration too, run "treekey peer )"
        R"(set {0} --adopt" here, and the same on {0})",
        name));
  };
  const Outcome outcome = run_step(
      arguments, {.description = fmt::format("have this host and {} derive a new PSK", name),
                  .check = [&] { check_may_renew(arguments.client, name); },
                  .commit = renew});
  if (arguments.format == Format::json) {
    outcome.print_json(fmt::format(R"({{"name":{}}})", json_string(name)));
  }
}

}  // namespace treekey::cli
