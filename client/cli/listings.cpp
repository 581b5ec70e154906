// `treekey peer list` and `treekey access`.

#include <fmt/ranges.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <boost/json/serialize.hpp>
#include <boost/json/value.hpp>

#include "client/cli/json_values.hpp"
#include "client/cli/output.hpp"
#include "client/cli/state_access.hpp"
#include "client/lib/connection.hpp"
#include "client/lib/report.hpp"
#include "common/config/config.hpp"
#include "common/config/secret_files.hpp"
#include "common/util/text.hpp"
#include "common/util/users.hpp"

namespace treekey::cli {
namespace {

namespace json = boost::json;

std::string joined(const auto& items, std::string_view if_empty) {
  return items.empty() ? std::string(if_empty) : fmt::format("{}", fmt::join(items, ","));
}

/// Null stands for all.
json::value as_json(const auto& items, bool all = false) {
  return all ? json::value() : json::array(items.begin(), items.end());
}

bool may_open(const Path& socket, const v1::AccessRequest::User& user) {
  struct stat status{};
  return stat(socket.c_str(), &status) != 0 || user.id() == 0 || user.id() == status.st_uid ||
         std::ranges::count(user.groups(), status.st_gid) > 0;
}

std::string as_json(const v1::AccessReply& access, bool reaches) {
  json::array rules;
  for (const v1::AccessReply::Rule& rule : access.rules()) {
    rules.push_back(json::object{{"name", rule.name()},
                                 {"allow", as_json(rule.allow())},
                                 {"peers", as_json(rule.peers(), rule.all_peers())},
                                 {"labels", as_json(rule.labels(), rule.all_labels())}});
  }
  return json::serialize(json::object{{"user", user_name(access.user())},
                                      {"uid", access.user()},
                                      {"may_open_socket", reaches},
                                      {"unrestricted", access.unrestricted()},
                                      {"rules", std::move(rules)}}) +
         '\n';
}

std::string as_text(const v1::AccessReply& access, bool reaches) {
  const std::string user = printable(user_name(access.user()));
  const std::string text = reaches ? user : user + " is not in the socket's group. Once it is, it";
  if (access.unrestricted()) return text + " may do anything.\n";
  if (access.rules().empty())
    return text + " may do nothing, since no rule names it or its groups.\n";
  Rows rows{{"RULE", "ALLOW", "PEERS", "LABELS"}};
  for (const v1::AccessReply::Rule& rule : access.rules()) {
    std::vector<std::string> labels;
    for (const std::string& label : rule.labels()) labels.push_back('"' + printable(label) + '"');
    rows.push_back({printable(rule.name()), joined(rule.allow(), "(nothing)"),
                    joined(rule.peers(), rule.all_peers() ? "(all)" : "(none)"),
                    joined(labels, rule.all_labels() ? "(all)" : "(none)")});
  }
  return text + " may do what one of these rules grants:\n" + format_table(rows);
}

/// These fields come from the peer's state file, and so are null without access to it.
void add_change(json::object& entry, const std::optional<PairState>& found) {
  for (const char* field :
       {"next_public_key", "psk_id", "next_psk_id", "config_outdated", "psk_fingerprint"}) {
    entry[field] = nullptr;
  }
  if (!found) return;
  const PairState& state = *found;
  if (state.key.next) entry["next_public_key"] = to_string(*state.key.next);
  entry["psk_id"] = text_or_null(short_id(state.psk.in_use));
  entry["psk_fingerprint"] = text_or_null(short_id(state.psk.in_use));
  entry["next_psk_id"] = text_or_null(short_id(state.psk.next.value_or(Psk())));
  entry["config_outdated"] = state.is_outdated();
}

/// Of the file that psk_file names. Empty if there is none, or if this user cannot read it.
std::string configured_psk_fingerprint(const PeerConfig& peer, const Config& config) {
  try {
    return peer.psk_file ? short_id(Psk(load_psk(peer.psk_file->path, config.secrets_dir))) : "";
  } catch (const Error&) {
    return "";
  }
}

std::string describe_change(const PairState& state) {
  if (state.is_lost()) return "its credentials are lost";
  if (state.open_invitation) {
    if (state.open_invitation->is_on_joiner() || state.is_bound()) return "joining";
    return "invited until " + format_time(state.open_invitation->expires);
  }
  std::vector<std::string> parts;
  if (state.key.next) parts.push_back("next public key " + to_string(*state.key.next));
  if (state.psk.next) parts.push_back("next PSK " + short_id(*state.psk.next));
  if (state.renewing_psk) parts.emplace_back("renewing the PSK");
  if (state.is_outdated()) parts.emplace_back("the configuration has a retired value; use --adopt");
  return fmt::format("{}", fmt::join(parts, ", "));
}

/// Adds a last column, unless it would be empty.
void add_changes(Rows& rows, const std::vector<std::string>& changes) {
  if (std::ranges::all_of(changes, &std::string::empty)) return;
  rows.front().emplace_back("CHANGE");
  for (std::size_t i = 0; i < changes.size(); ++i) {
    rows.at(i + 1).push_back(changes[i].empty() ? "-" : changes[i]);
  }
}

}  // namespace

void peer_list(const Arguments& arguments) {
  Rows rows{{"PEER", "PUBLIC KEY", "PSK", "REQUIRE-POST-QUANTUM", "POOL", "ADDRESS"}};
  std::vector<std::string> changes;
  json::array peers;
  const Config config = read_config(choose_config_file(arguments.client.config));
  for (const auto& [name, peer] : config.peers) {
    const std::optional<PairState> found = try_read_credentials(config, peer);
    const PublicKey& known_key = found ? found->key.in_use : peer.public_key;
    const std::string key = known_key.exists() ? to_string(known_key) : "";
    const bool has_psk =
        peer.psk_file ||
        (found ? found->psk.in_use.exists() || found->open_invitation : !peer.invitation.empty());
    std::vector<std::string> addresses;
    addresses.reserve(peer.addresses.size());
    for (const Address& address : peer.addresses) addresses.push_back(to_string(address));
    rows.push_back({name, key.empty() ? "-" : key, has_psk ? "yes" : "no",
                    peer.require_post_quantum ? "yes" : "no", std::to_string(peer.pool),
                    joined(addresses, "-")});
    changes.push_back(found ? describe_change(*found) : "");
    json::object entry{{"name", name},
                       {"public_key", key},
                       {"invitation", text_or_null(peer.invitation)},
                       {"addresses", as_json(addresses)},
                       {"psk", has_psk},
                       {"require_post_quantum", peer.require_post_quantum},
                       {"pool", peer.pool},
                       {"wireguard_key", text_or_null(peer.wireguard_key)}};
    add_change(entry, found);
    entry["configured_psk_fingerprint"] = text_or_null(configured_psk_fingerprint(peer, config));
    peers.push_back(std::move(entry));
  }
  add_changes(rows, changes);
  if (arguments.format == Format::json) {
    return print_line(json::serialize(json::object{{"peers", std::move(peers)}}));
  }
  print(as_bytes(config.peers.empty() ? std::string(no_peers) : format_table(rows)));
}

void show_access(const Arguments& arguments) {
  v1::AccessRequest request;
  if (arguments.user) {
    const std::optional<uid_t> user = find_user(*arguments.user);
    if (!user) reject("there is no user {}; give a name or a number", quote(*arguments.user));
    if (*user != geteuid()) {
      request.mutable_other()->set_id(*user);
      for (const gid_t group : groups_of(*user)) request.mutable_other()->add_groups(group);
    }
  }
  const v1::AccessReply access = fetch_access(arguments.client, request);
  const bool reaches =
      !request.has_other() || may_open(find_socket(arguments.client), request.other());
  if (!access.note().empty()) note(access.note());
  print(as_bytes(arguments.format == Format::json ? as_json(access, reaches)
                                                  : as_text(access, reaches)));
}

}  // namespace treekey::cli
