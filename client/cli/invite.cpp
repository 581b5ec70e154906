// `treekey invite`.

#include <algorithm>

#include "client/cli/config_lock.hpp"
#include "client/cli/invited_entry.hpp"
#include "client/cli/output.hpp"
#include "client/cli/own_addresses.hpp"
#include "client/cli/setup.hpp"
#include "client/lib/report.hpp"
#include "common/config/token.hpp"
#include "common/util/text.hpp"

namespace treekey::cli {
namespace {

/// An --address with no port gets the one that the daemon listens on.
std::vector<Address> addresses_to_offer(const std::vector<std::string>& given,
                                        const Config& config) {
  if (config.listen.empty()) {
    reject(
        R"(this host accepts no calls, since listen is empty; invite on the other host, and run )"
        R"("treekey join" on this one)");
  }
  std::vector<Address> addresses;
  addresses.reserve(given.size());
  for (const std::string& text : given) {
    if (is_wildcard(addresses.emplace_back(Address::parse(text, config.listen.front().port)))) {
      reject("--address {} cannot be dialled; give one of this host's addresses", quote(text));
    }
  }
  if (given.empty()) addresses = find_own_addresses(config.listen);
  if (addresses.empty()) {
    reject("this host has no address that another could reach; name one with --address");
  }
  if (std::ranges::count(addresses, 0, &Address::port) > 0) {
    reject("listen has the port 0, so the daemon's port is not known; give --address HOST:PORT");
  }
  addresses.resize(std::min(addresses.size(), Token::max_addresses));
  return addresses;
}

/// The daemon knows best, since a systemd credential may stand in for the identity's file. Asking
/// about one peer spares a hub the status of all.
PublicKey key_to_offer(const Config& config, const RunningDaemon& daemon) {
  const std::string any_peer = config.peers.empty() ? "" : config.peers.begin()->first;
  try {
    if (const std::optional<v1::StatusReply> status = daemon.status(any_peer)) {
      return PublicKey::parse(decode_status(*status).public_key);
    }
  } catch (const Error& error) {
    if (error.code() != ErrorCode::unknown_peer) throw;
  }
  if (const std::optional<PublicKey> key = daemon.own_key(config)) return *key;
  fail(ErrorCode::failed,
       "cannot read this host's identity {}; use sudo, or if it is a systemd credential, start the "
       "daemon first",
       printable(config.identity_file.path.string()));
}

void check_may_invite(const InvitedEntry& entry, const Arguments& arguments) {
  if (entry.old_table() == nullptr || entry.is_open_invitation() || arguments.replace) return;
  reject(
      "peer {0} exists already, at {1}; add --replace to pair it anew, which cuts off the host "
      "that is {0} now and keeps its other settings",
      arguments.peer, entry.old_table()->origin);
}

void print_token(const Token& token, const Outcome& outcome, Format format) {
  Text text;
  if (format == Format::json) append(text, R"({"token":")");
  append(text, view(format_token(token)));
  if (format == Format::json) {
    append(text, fmt::format(R"(","expires":"{}",{}}})", format_time(token.expires),
                             outcome.json_members()));
  }
  append(text, "\n");
  print(text);
}

/// It prints no token, since none would work.
void rehearse_invitation(Plan& plan, const InvitedEntry& entry,
                         const std::vector<Address>& addresses, Format format) {
  entry.plan_deleting_replaced_psks(plan);
  if (entry.is_open_invitation()) plan.add({.description = "void the earlier token"});
  plan.add({.description = "print a token for joining this host at " + list_of(addresses)});
  const Outcome outcome = plan.rehearse();
  if (format == Format::json) outcome.print_json(R"({"token":null,"expires":null})");
}

}  // namespace

void invite(const Arguments& arguments) {
  const std::string& name = arguments.peer;
  check_peer_name(name);
  if (parse_addresses(arguments.addresses).size() > Token::max_addresses) {
    reject("a token holds {} addresses at most; give fewer", Token::max_addresses);
  }
  const SettingChanges settings = shared_settings(arguments);

  const Path file = choose_config_file(arguments.client.config);
  const RunningDaemon daemon(arguments.client, file,
                             arguments.dry_run ? DaemonUse::ask_only : DaemonUse::command);
  std::optional<ConfigLock> lock;
  if (!arguments.dry_run) {
    init_unless_configured(file);
    lock.emplace(file);
  }
  Plan plan;
  const Config config = plan_init_unless_configured(plan, file);
  const std::vector<Address> addresses = addresses_to_offer(arguments.addresses, config);
  InvitedEntry entry(file, config, name, daemon);
  check_may_invite(entry, arguments);
  check_wireguard_key_is_free(settings, name, config);

  Token token{.secret = Secret(Token::secret_size),
              .inviter_key = key_to_offer(config, daemon),
              .expires = std::chrono::ceil<std::chrono::seconds>(std::chrono::system_clock::now() +
                                                                 arguments.expires),
              .inviter_name = suggest_own_name()};
  SystemRandom().fill_secret(token.secret.writable());
  for (const Address& address : addresses) token.addresses.push_back(to_string(address));
  const InvitationKeys keys(token.secret.bytes(), token.inviter_key);
  entry.plan_write(plan, PairState::of_inviter(keys, token.inviter_key, token.expires), settings);
  if (arguments.dry_run) return rehearse_invitation(plan, entry, addresses, arguments.format);
  const Outcome outcome = plan.apply();
  entry.delete_replaced_psks();
  lock.reset();  // standard output may block

  note(fmt::format(
      "invited {0}{1}; until {2}, the token lets one host join this one at {3}. Keep it secret, "
      R"(and give it to "treekey join" on {0})",
      name, entry.is_open_invitation() ? ", and its earlier token is void" : "",
      format_time(token.expires), list_of(addresses)));
  if (!entry.daemon_runs()) {
    note(fmt::format("no daemon runs here, so {} cannot join yet; start it with: {}", name,
                     daemon.start_command()));
  }
  print_token(token, outcome, arguments.format);
}

}  // namespace treekey::cli
