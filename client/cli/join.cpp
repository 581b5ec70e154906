// `treekey join`. It writes the peer's table and state. The daemon does the joining itself, so that
// it goes on after this command has ended.

#include <algorithm>
#include <boost/json/serialize.hpp>
#include <boost/json/value.hpp>
#include <thread>

#include "client/cli/config_lock.hpp"
#include "client/cli/credential_edits.hpp"
#include "client/cli/invited_entry.hpp"
#include "client/cli/output.hpp"
#include "client/cli/setup.hpp"
#include "client/cli/token_input.hpp"
#include "client/lib/report.hpp"
#include "common/util/text.hpp"

namespace treekey::cli {
namespace {

using namespace std::chrono_literals;

/// How long the daemon waits at an address that does not answer, before it tries the next.
constexpr Duration time_for_dead_address = 4s;

constexpr Duration time_to_key_tunnel = 3s;

/// A join, as the token and the options describe it.
struct JoinRequest {
  explicit JoinRequest(const Arguments& arguments);

  JoinInput input;
  InvitationKeys keys;
  std::vector<Address> addresses;
  bool has_own_addresses;  ///< from --address, and not from the token
  bool replaces;
  SettingChanges settings;  ///< all that the options give, but for the addresses
};

JoinRequest::JoinRequest(const Arguments& arguments)
    : input(read_join_input(arguments)),
      keys(input.token.secret.bytes(), input.token.inviter_key),
      addresses(parse_addresses(arguments.addresses)),
      has_own_addresses(!addresses.empty()),
      replaces(arguments.replace),
      settings(shared_settings(arguments)) {
  if (replaces && !input.name) {
    reject("--replace needs a NAME, so that the token does not choose the peer that it replaces");
  }
  if (has_own_addresses) return;
  try {
    addresses = parse_addresses(input.token.addresses);
  } catch (const Error& error) {
    reject("the token has an unusable address, so give the inviter's with --address: {}",
           error.what());
  }
  if (addresses.empty()) reject("the token has no address; give the inviter's with --address");
}

std::string suggested_name(const Token& token) {
  try {
    check_peer_name(token.inviter_name);
  } catch (const Error& error) {
    reject(R"(the token suggests an unusable name, so give one, as in "treekey join NAME": {})",
           error.what());
  }
  return token.inviter_name;
}

/// The name that is given, else the one under which this token was used before, else the token's.
std::string choose_name(const JoinRequest& request, const Config& config) {
  if (request.input.name) return *request.input.name;
  for (const auto& [name, peer] : config.peers) {
    if (peer.invitation == request.keys.id) return name;
  }
  return suggested_name(request.input.token);
}

void check_inviter_is_new(const JoinRequest& request, const std::string& name, const Config& config,
                          const RunningDaemon& daemon) {
  const PublicKey& inviter = request.input.token.inviter_key;
  if (is_own_key(inviter, config, daemon)) {
    reject(R"(that token is this host's own; give it to "treekey join" on the other host)");
  }
  const PeerConfig* other = other_peer_with(inviter, name, config);
  for (const auto& [other_name, peer] : config.peers) {
    if (other_name != name && peer.invitation == request.keys.id) other = &peer;
  }
  if (other == nullptr) return;
  reject(R"(the inviter is a peer already, under the name {0}, at {1}; to pair with it anew, run )"
         R"("treekey join {0} --replace")",
         other->name, other->origin);
}

std::string checked_name(const JoinRequest& request, const Config& config,
                         const RunningDaemon& daemon) {
  std::string name = choose_name(request, config);
  check_inviter_is_new(request, name, config, daemon);
  return name;
}

bool has_same_token(const InvitedEntry& entry, const JoinRequest& request) {
  return entry.old_table() != nullptr && entry.old_table()->invitation == request.keys.id;
}

/// A token alone replaces only an unfinished join with the same inviter.
void check_may_replace(const InvitedEntry& entry, const JoinRequest& request) {
  const PeerConfig* old = entry.old_table();
  if (old == nullptr || has_same_token(entry, request) || request.replaces) return;
  if (entry.is_open_join() && (request.input.name || entry.old_state().value().key.in_use ==
                                                         request.input.token.inviter_key)) {
    return;
  }
  reject(R"(peer {0} exists already, at {1}; give the inviter another name with "treekey join )"
         R"(NAME", or put it in that peer's place with "treekey join {0} --replace")",
         old->name, old->origin);
}

/// A peer that is replaced keeps its addresses beside the token's. They come first unless they are
/// from another join that has not got through.
std::vector<Address> merge_addresses(const JoinRequest& request, const InvitedEntry& entry) {
  if (entry.old_table() == nullptr) return request.addresses;
  const std::vector<Address>& old = entry.old_table()->addresses;
  if (has_same_token(entry, request) && !old.empty()) return old;
  std::vector<Address> merged = entry.is_open_join() ? request.addresses : old;
  for (const Address& address : entry.is_open_join() ? old : request.addresses) {
    if (std::ranges::count(merged, address) == 0) merged.push_back(address);
  }
  return merged;
}

void plan_join(Plan& plan, InvitedEntry& entry, JoinRequest& request) {
  if (!request.has_own_addresses) request.addresses = merge_addresses(request, entry);
  SettingChanges settings = request.settings;
  if (entry.old_table() == nullptr || entry.old_table()->addresses != request.addresses) {
    settings.emplace(settings.begin(), "address", as_toml(request.addresses));
  }
  if (has_same_token(entry, request) && entry.is_open_join())
    return entry.plan_resume(plan, settings);
  entry.plan_write(plan, PairState::of_joiner(request.keys, request.input.token.inviter_key),
                   settings);
}

/// Only this command could put a replaced peer back, so from here on that is gone for good.
void keep_unfinished_join(const InvitedEntry& entry, const JoinRequest& request) {
  entry.delete_replaced_psks();
  if (entry.old_table() == nullptr || entry.is_open_join() || has_same_token(entry, request)) {
    return;
  }
  note(fmt::format(
      "the old credentials of {} are gone, and do not come back if the token is refused",
      entry.old_table()->name));
}

Duration time_to_be_accepted(const Arguments& arguments, const std::vector<Address>& addresses) {
  const int further_addresses = arguments.has_timeout ? 0 : static_cast<int>(addresses.size()) - 1;
  return arguments.client.timeout + further_addresses * time_for_dead_address;
}

/// Empty while the daemon restarts.
std::optional<v1::PeerReport> try_report(const RunningDaemon& daemon, const std::string& name) {
  try {
    const std::optional<v1::StatusReply> status = daemon.status(name);
    return status ? std::optional(status->peers(0)) : std::nullopt;
  } catch (const Error& error) {
    if (error.code() != ErrorCode::unreachable) throw;
    return std::nullopt;
  }
}

bool has_first_key(const v1::PeerReport& report) {
  return report.state() == "up" && !report.key_id().empty();
}

/// Waits for the first key or a refusal, and returns the last report. The inviter has `to_accept`
/// for accepting this host, and from then on `to_agree` for the key.
v1::PeerReport await_outcome(const RunningDaemon& daemon, const std::string& name,
                             Duration to_accept, Duration to_agree) {
  v1::PeerReport report;
  Time deadline = BootClock::now() + to_accept;
  bool accepted = false;
  for (Duration pause = 2ms;; pause = std::min<Duration>(pause + pause / 4, 100ms)) {
    if (std::optional<v1::PeerReport> latest = try_report(daemon, name)) {
      report = std::move(*latest);
    } else {
      report.set_last_error("the daemon on this host has stopped");
    }
    if (!report.psk_id().empty() && !std::exchange(accepted, true)) {
      deadline = BootClock::now() + to_agree;
    }
    if (has_first_key(report) || report.join_refused() || BootClock::now() >= deadline) {
      return report;
    }
    std::this_thread::sleep_for(pause);
  }
}

[[noreturn]] void take_back(const InvitedEntry& entry, const JoinRequest& request,
                            const v1::PeerReport& refused) {
  const std::string& name = refused.name();
  std::string outcome = fmt::format(
      R"(Its file has changed meanwhile, so it stays; "treekey peer remove {}" removes it)", name);
  try {
    if (entry.undo()) {
      const std::string_view keys =
          has_same_token(entry, request) ? "" : ", but any keys that it had stored are wiped";
      outcome = entry.goes_on_undo()
                    ? "Nothing is left of it on this host"
                    : fmt::format("The entry of {} is as it was before{}", name, keys);
    }
  } catch (const Error& error) {
    outcome = fmt::format("What was there could not be put back: {}", error.what());
  }
  fail(ErrorCode::failed, "{}. {}", refused.last_error(), outcome);
}

[[noreturn]] void report_timeout(const v1::PeerReport& report, const std::string& name,
                                 const std::vector<Address>& addresses) {
  const bool accepted = !report.psk_id().empty();
  const std::string address_advice =
      fmt::format(R"(; for another address, run "treekey peer set {} --address ADDR")", name);
  fail(ErrorCode::timeout,
       R"({} {} yet, at {}: {}. The daemon keeps trying, and "treekey status" shows when the join )"
       R"(has finished{})",
       accepted ? "there is no key with" : "cannot join", name, list_of(addresses),
       report.last_error().empty() ? "no answer came in time" : report.last_error(),
       accepted || report.state() == "failed" ? "" : address_advice);
}

/// The services need a moment after the first key. A tunnel that still waits is no failure of the
/// join.
void report_tunnel(const RunningDaemon& daemon, v1::PeerReport report) {
  const Time deadline = BootClock::now() + time_to_key_tunnel;
  while (report.wireguard() != "keyed" && BootClock::now() < deadline) {
    std::this_thread::sleep_for(20ms);
    report = try_report(daemon, report.name()).value_or(report);
  }
  if (!report.wireguard().empty()) note(describe_tunnel(report));
}

struct JoinResult {
  std::string name;
  PublicKey inviter_key;
  bool joined = false;
  bool post_quantum = false;  ///< false too while there is no link
};

/// A state that cannot be read may still be the only copy of the pair's PSK, so without --replace
/// this throws for it.
std::optional<JoinResult> find_finished_join(const InvitedEntry& entry, const JoinRequest& request,
                                             const Config& config, const RunningDaemon& daemon) {
  if (!has_same_token(entry, request) || (request.replaces && !entry.old_state())) {
    return std::nullopt;
  }
  const PeerConfig& peer = *entry.old_table();
  const PairState state = read_credentials(config, peer);
  if (state.open_invitation || state.is_lost()) return std::nullopt;
  return JoinResult{peer.name, state.key.in_use, true,
                    try_report(daemon, peer.name).value_or(v1::PeerReport()).post_quantum()};
}

void print_result(const JoinResult& result, const Outcome& outcome, Format format) {
  const std::string key = to_string(result.inviter_key);
  if (format == Format::json) {
    return outcome.print_json(
        boost::json::serialize(boost::json::object{{"name", result.name},
                                                   {"public_key", key},
                                                   {"joined", result.joined},
                                                   {"post_quantum", result.post_quantum}}));
  }
  if (outcome.is_dry_run && !result.joined) return;
  print_line(fmt::format("{} {}, whose public key is {}{}", result.joined ? "joined" : "will join",
                         result.name, key,
                         result.post_quantum ? "; the link is post-quantum" : ""));
}

/// The peer that a request is about, once it has passed the checks.
struct JoinTarget {
  JoinTarget(const JoinRequest& request, const Path& file, const Config& config,
             const RunningDaemon& daemon)
      : name(checked_name(request, config, daemon)), entry(file, config, name, daemon) {
    check_may_replace(entry, request);
    check_wireguard_key_is_free(request.settings, name, config);
    earlier = find_finished_join(entry, request, config, daemon);
  }

  std::string name;
  InvitedEntry entry;
  std::optional<JoinResult> earlier;  ///< if this host has joined with the token before
};

void print_earlier_join(const JoinResult& result, const Arguments& arguments) {
  note("this host has joined with that token already, so nothing was changed");
  print_result(result, {.is_dry_run = arguments.dry_run}, arguments.format);
}

/// Looks with no lock and no reload, so that repeating a finished join touches nothing.
std::optional<JoinResult> look_for_earlier_join(const JoinRequest& request,
                                                const Arguments& arguments, const Path& file) {
  try {
    const Config config = read_config(file);
    const auto has_token = [&](const auto& peer) {
      return peer.second.invitation == request.keys.id;
    };
    if (std::ranges::none_of(config.peers, has_token)) return std::nullopt;
    const RunningDaemon daemon(arguments.client, file, DaemonUse::ask_only);
    return JoinTarget(request, file, config, daemon).earlier;
  } catch (const Error&) {
    return std::nullopt;  // the same checks follow under the lock
  }
}

/// It does not contact the inviter, since that would use the token up.
void rehearse_join(JoinRequest& request, const Arguments& arguments, const Path& file) {
  const RunningDaemon daemon(arguments.client, file, DaemonUse::ask_only);
  Plan plan;
  const Config config = plan_init_unless_configured(plan, file);
  JoinTarget target(request, file, config, daemon);
  if (target.earlier) return print_earlier_join(*target.earlier, arguments);
  plan_join(plan, target.entry, request);
  target.entry.plan_deleting_replaced_psks(plan);
  plan.add_note(fmt::format("a dry run does not ask {} at {} whether it accepts the token",
                            target.name, list_of(request.addresses)));
  print_result({target.name, request.input.token.inviter_key}, plan.rehearse(), arguments.format);
}

}  // namespace

void join(const Arguments& arguments) {
  JoinRequest request(arguments);
  const Token& token = request.input.token;
  const Path file = choose_config_file(arguments.client.config);
  if (!present(file) && !request.input.name) suggested_name(token);  // before anything is written
  if (arguments.dry_run) return rehearse_join(request, arguments, file);
  if (const auto earlier = look_for_earlier_join(request, arguments, file)) {
    return print_earlier_join(*earlier, arguments);
  }
  init_unless_configured(file);
  const RunningDaemon daemon(arguments.client, file, DaemonUse::command);
  std::optional<ConfigLock> lock(file);
  const Config config = read_config(file);
  JoinTarget target(request, file, config, daemon);
  if (target.earlier) return print_earlier_join(*target.earlier, arguments);
  const std::string& name = target.name;
  InvitedEntry& entry = target.entry;

  Plan plan;
  plan_join(plan, entry, request);
  const Outcome written = plan.apply();
  if (!entry.daemon_runs()) {
    keep_unfinished_join(entry, request);
    note(
        fmt::format("no daemon runs here; the join finishes once one does, which must be before "
                    "{}. Start it with: {}",
                    format_time(token.expires), daemon.start_command()));
    return print_result({name, token.inviter_key}, written, arguments.format);
  }

  lock.reset();  // other commands must not wait for a slow path
  const v1::PeerReport outcome = await_outcome(
      daemon, name, time_to_be_accepted(arguments, request.addresses), arguments.client.timeout);
  if (outcome.join_refused()) take_back(entry, request, outcome);
  lock.emplace(file);
  if (!has_first_key(outcome)) {
    keep_unfinished_join(entry, request);
    report_timeout(outcome, name, request.addresses);
  }
  entry.delete_replaced_psks();
  lock.reset();
  if (arguments.wireguard) report_tunnel(daemon, outcome);
  print_result({name, token.inviter_key, true, outcome.post_quantum()}, written, arguments.format);
}

}  // namespace treekey::cli
