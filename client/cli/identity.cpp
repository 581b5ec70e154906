// `treekey identity`, and its `next`, `switch` and `cancel`.
//
// The daemon may not write beside its configuration. So these commands change the two identity
// files, and the daemon follows them at a reload.

#include <fmt/ranges.h>

#include <boost/json/serialize.hpp>
#include <boost/json/value.hpp>

#include "client/cli/config_change.hpp"
#include "client/cli/json_values.hpp"
#include "client/cli/output.hpp"
#include "client/cli/setup.hpp"
#include "client/cli/state_access.hpp"
#include "client/lib/connection.hpp"
#include "client/lib/report.hpp"
#include "common/config/secret_files.hpp"
#include "common/util/encoding.hpp"
#include "common/util/text.hpp"

namespace treekey::cli {
namespace {

/// How far a change of this host's identity has come. The keys are in base64.
struct IdentityChange {
  struct WaitingPeer {
    std::string name;
    std::string cause;
  };

  std::string public_key;
  std::string next_public_key;  ///< empty if there is no next identity
  bool is_managed = false;
  std::vector<WaitingPeer> waiting;

  [[nodiscard]] std::vector<std::string> waiting_names() const {
    std::vector<std::string> names;
    names.reserve(waiting.size());
    for (const WaitingPeer& peer : waiting) names.push_back(peer.name);
    return names;
  }
};

constexpr std::string_view open_invitation_cause =
    "its invitation is open, and a switch would void it";

IdentityChange change_in(const v1::StatusReply& report) {
  IdentityChange change{to_base64(as_bytes(report.public_key())),
                        to_base64(as_bytes(report.next_public_key())),
                        report.identity_is_managed()};
  for (const v1::PeerReport& peer : report.peers()) {
    if (!peer.lacks_next_identity()) continue;
    const std::string by_state = peer.joining()         ? std::string(open_invitation_cause)
                                 : peer.state() == "up" ? "it is being sent the key"
                                                        : "it is not connected";
    change.waiting.push_back(
        {peer.name(), peer.change_error().empty() ? by_state : peer.change_error()});
  }
  return change;
}

bool has_expired(const PairState& state) {
  const std::optional<OpenInvitation>& open = state.open_invitation;
  return open && !open->is_on_joiner() && !state.is_bound() && wall_time_now() >= open->expires;
}

IdentityChange change_in_files(const Path& config_file) {
  Config config = read_config(config_file);
  load_identities(config);
  IdentityChange change{.public_key = to_string(config.identity.value().public_key()),
                        .is_managed = has_managed_identity(config)};
  if (!config.next_identity) return change;
  const PublicKey& next = config.next_identity->public_key();
  change.next_public_key = to_string(next);
  for (const auto& [name, peer] : config.peers) {
    const std::optional<PairState> found = try_read_credentials(config, peer);
    if (found && (found->acknowledged == next || has_expired(*found))) continue;
    change.waiting.push_back(
        {name, std::string(found && found->open_invitation ? open_invitation_cause
                                                           : "the daemon is not running")});
  }
  return change;
}

IdentityChange current_change(const RunningDaemon& daemon, const Path& config_file) {
  const std::optional<v1::StatusReply> report = daemon.status();
  return report ? change_in(*report) : change_in_files(config_file);
}

std::string to_json_text(const IdentityChange& change) {
  namespace json = boost::json;
  const std::vector<std::string> names = change.waiting_names();
  return json::serialize(json::object{{"public_key", text_or_null(change.public_key)},
                                      {"next_public_key", text_or_null(change.next_public_key)},
                                      {"waiting_for", json::array(names.begin(), names.end())}});
}

std::string as_text(const IdentityChange& change) {
  const bool has_next = !change.next_public_key.empty();
  std::string keys =
      format_table({{"public key:", change.public_key},
                    {"next public key:", has_next ? change.next_public_key : "none"}});
  if (!has_next) return keys;
  if (change.waiting.empty()) {
    return keys + "\nEvery peer has stored the next key. " +
           (change.is_managed ? "Put the next identity in the identity's place, and restart.\n"
                              : "Run \"treekey identity switch\".\n");
  }
  Rows rows{{"WAITING FOR", "CAUSE"}};
  for (const auto& [name, cause] : change.waiting) rows.push_back({name, cause});
  return keys + '\n' + format_table(rows);
}

/// A daemon that has reloaded and lacks the next identity is older, or reads other files.
void check_daemon_has(const PublicKey& next, const IdentityChange& change, const Path& next_file) {
  if (change.next_public_key == to_string(next)) return;
  fail(ErrorCode::failed,
       "the daemon does not have the next identity that is in {}; if treekey was upgraded, restart "
       "the daemon, and otherwise check that it may read that file",
       printable(next_file.string()));
}

void check_may_switch(const IdentityChange& change, bool force) {
  if (change.next_public_key.empty()) {
    fail(ErrorCode::failed,
         R"(there is no next identity to switch to; make one with "treekey identity next")");
  }
  if (change.is_managed) {
    fail(ErrorCode::failed,
         "the identity is a systemd credential or lies in secrets_dir, so treekey does not replace "
         R"(it; once "treekey identity" waits for no peer, put the next identity in its place and )"
         "restart the daemon, which keeps the keys");
  }
  if (change.waiting.empty() || force) return;
  fail(ErrorCode::failed,
       R"(nothing was changed, since these peers have not stored the next identity: {}; "treekey )"
       R"(identity" says why, and --force switches without them, which cuts them off)",
       fmt::join(change.waiting_names(), ", "));
}

void note_peers_left_behind(const IdentityChange& before) {
  std::vector<std::string> cut_off;
  for (const auto& [name, cause] : before.waiting) {
    if (cause == open_invitation_cause) {
      note(fmt::format("the join with {} had not finished, and needs a new token", name));
    } else {
      cut_off.push_back(name);
    }
  }
  if (cut_off.empty()) return;
  note(fmt::format(
      "these peers are cut off: {}. On each, run: treekey peer set NAME --next-public-key {} (on "
      "treekey 0.2 and older, --public-key)",
      fmt::join(cut_off, ", "), before.next_public_key));
}

std::optional<Identity> read_next_identity(const Config& config) {
  return load_next_identity(config.next_identity_file.path, config.secrets_dir);
}

/// What a dry run shows for a host that has no next identity, or none yet.
IdentityChange without_next(const Config& config, const RunningDaemon& daemon) {
  const std::optional<PublicKey> key = daemon.own_key(config);
  return {.public_key = key ? to_string(*key) : ""};
}

// The three planners leave in `result` what the command prints.

void plan_next(Plan& plan, const Path& file, const RunningDaemon& daemon, IdentityChange& result) {
  const Config config = read_config(file);
  const Path& path = config.next_identity_file.path;
  const std::string done = fmt::format("the next identity is in {}", printable(path.string()));
  std::optional<Identity> next = read_next_identity(config);
  // A switch that was cut short leaves the file of the identity in use, which counts as none.
  if (next && next->public_key() != daemon.own_key(config)) {
    result = current_change(daemon, file);
    if (result.next_public_key == to_string(next->public_key())) return plan.add_note(done);
    result.next_public_key = to_string(next->public_key());
  } else {
    check_daemon_could_read_secret(config);
    result = without_next(config, daemon);
    SystemRandom random;
    next = Identity::generate(random);
    plan.write(path, next->to_pem().bytes(),
               {.owner = secret_owner(file, config.identity_file.path)});
  }
  plan.add(daemon.reload_step(done));
  plan.add({.commit = [&, path, key = next->public_key()] {
    result = current_change(daemon, file);
    check_daemon_has(key, result, path);
  }});
}

void plan_switch(Plan& plan, const Path& file, const RunningDaemon& daemon,
                 const Arguments& arguments, IdentityChange& result) {
  const Config config = read_config(file);
  const Path& next_file = config.next_identity_file.path;
  // This shows that the reload after the switch will work, and that the daemon knows every peer.
  daemon.reload_before("switch");
  IdentityChange before = current_change(daemon, file);
  if (arguments.dry_run && before.next_public_key.empty() && present(next_file)) {
    before = change_in_files(file);  // the real run's reload would have had the daemon read it
    for (IdentityChange::WaitingPeer& peer : before.waiting)
      peer.cause = "it has not been told yet";
  }
  check_may_switch(before, arguments.force);
  const std::optional<Identity> next = read_next_identity(config);
  if (!next) reject("there is no {}", printable(next_file.string()));
  check_daemon_has(next->public_key(), before, next_file);

  plan.rewrite(config.identity_file.path, as_chars(next->to_pem().bytes()));
  plan.remove(next_file, [](const Error& error) {
    note(
        fmt::format("a copy of the new identity is left, to be deleted by hand: {}", error.what()));
  });
  plan.add(daemon.reload_step("switched to the next identity"));
  if (!before.waiting.empty()) {
    plan.add({.description = fmt::format("cut off {}", fmt::join(before.waiting_names(), ", ")),
              .commit = [before] { note_peers_left_behind(before); }});
  }
  result = {.public_key = before.next_public_key, .waiting = before.waiting};
}

void plan_cancel(Plan& plan, const Path& file, const RunningDaemon& daemon,
                 IdentityChange& result) {
  const Config config = read_main_file(file);
  const Path& next_file = config.next_identity_file.path;
  std::string done = "deleted the next identity";
  if (present(next_file)) {
    plan.remove(next_file);
  } else {
    done = fmt::format("there is no {}", printable(next_file.string()));
    result = current_change(daemon, file);
    if (result.next_public_key.empty()) return plan.add_note(done);
  }
  plan.add(daemon.reload_step(done));
  plan.add({.check = [&] { result = without_next(read_main_file(file), daemon); },
            .commit =
                [&] {
                  result = current_change(daemon, file);
                  if (result.next_public_key.empty()) return;
                  fail(ErrorCode::failed,
                       "the daemon still has a next identity, from a systemd credential; take that "
                       "out of the "
                       "unit, and restart the daemon");
                }});
}

}  // namespace

void identity_show(const Arguments& arguments) {
  IdentityChange change;
  try {
    change = change_in(fetch_report(arguments.client, ""));
  } catch (const NoDaemon&) {
    if (!arguments.client.socket.empty()) throw;
    change = change_in_files(choose_config_file(arguments.client.config));
  }
  arguments.format == Format::json ? print_line(to_json_text(change))
                                   : print(as_bytes(as_text(change)));
}

void identity_next(const Arguments& arguments) {
  IdentityChange result;
  const Outcome outcome = change_config_if_needed(
      arguments, [&](Plan& plan, const Path& file, const RunningDaemon& daemon) {
        plan_next(plan, file, daemon, result);
      });
  if (!outcome.is_dry_run)
    note(R"(when "treekey identity" says that every peer has it, run "treekey identity switch")");
  if (arguments.format == Format::json) return outcome.print_json(to_json_text(result));
  if (!result.next_public_key.empty()) print_line(result.next_public_key);
}

void identity_switch(const Arguments& arguments) {
  IdentityChange result;
  const Outcome outcome =
      change_config(arguments, [&](Plan& plan, const Path& file, const RunningDaemon& daemon) {
        plan_switch(plan, file, daemon, arguments, result);
      });
  if (arguments.format == Format::json) return outcome.print_json(to_json_text(result));
  print_line(result.public_key);
}

void identity_cancel(const Arguments& arguments) {
  IdentityChange result;
  const Outcome outcome = change_config_if_needed(
      arguments, [&](Plan& plan, const Path& file, const RunningDaemon& daemon) {
        plan_cancel(plan, file, daemon, result);
      });
  if (arguments.format == Format::json) outcome.print_json(to_json_text(result));
}

}  // namespace treekey::cli
