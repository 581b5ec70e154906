// `treekey peer add`, `set` and `ensure`.

#include <algorithm>
#include <map>

#include "client/cli/config_change.hpp"
#include "client/cli/credential_edits.hpp"
#include "client/cli/missed_reload.hpp"
#include "client/cli/peer_entries.hpp"
#include "client/cli/peer_psks.hpp"
#include "client/cli/peer_text.hpp"
#include "client/cli/setup.hpp"
#include "common/util/file_changes.hpp"
#include "common/util/text.hpp"

namespace treekey::cli {
namespace {

/// A peer's name has no character that TOML would need escaped.
std::string in_quotes(const Path& file) { return fmt::format("\"{}\"", file.string()); }

/// What the options say about one peer. Making it may read standard input, so that comes before
/// any lock.
struct PeerRequest {
  explicit PeerRequest(const Arguments& arguments);

  /// In the order in which a new entry has them.
  [[nodiscard]] SettingChanges changes() const;

  std::string name;
  CredentialEdits edits;
  SettingChanges others;  ///< all but the credentials and the addresses
  std::vector<Address> addresses;
  bool drops_addresses;
  bool adopts;
};

PeerRequest::PeerRequest(const Arguments& arguments)
    : name(arguments.peer),
      edits(arguments),
      others(shared_settings(arguments)),
      addresses(parse_addresses(arguments.addresses)),
      drops_addresses(arguments.no_address),
      adopts(arguments.adopt) {
  if (drops_addresses && !addresses.empty()) reject("give --address or --no-address, not both");
}

SettingChanges PeerRequest::changes() const {
  const PeerFiles files(name);
  SettingChanges all;
  const auto put = [&](std::string_view setting, bool is_given, std::string value, bool drops) {
    if (is_given || drops) {
      all.emplace_back(setting, is_given ? std::optional(std::move(value)) : std::nullopt);
    }
  };
  put("public_key", edits.key.has_value(), edits.key ? quote(to_string(*edits.key)) : "", false);
  put("address", !addresses.empty(), as_toml(addresses), drops_addresses);
  put("psk_file", edits.psk.exists(), in_quotes(files.psk), edits.drops_psk);
  put("next_public_key", edits.next_key.has_value(),
      edits.next_key ? quote(to_string(*edits.next_key)) : "", edits.drops_next_key);
  put("next_psk_file", edits.next_psk.exists(), in_quotes(files.next_psk), edits.drops_next_psk);
  all.insert(all.end(), others.begin(), others.end());
  if (edits.key) all.emplace_back("invitation", std::nullopt);
  return all;
}

/// Takes out the changes that the table has already, however it spells them.
void drop_those_in_effect(SettingChanges& changes, const PeerConfig& peer,
                          const Path& config_file) {
  const auto path_of = [&](const std::optional<NamedFile>& file) {
    return file ? in_quotes(file->path.lexically_proximate(folder_of(config_file))) : "";
  };
  const std::map<std::string_view, std::string> current{
      {"public_key", peer.public_key.exists() ? quote(to_string(peer.public_key)) : ""},
      {"invitation", peer.invitation},
      {"address", peer.addresses.empty() ? "" : as_toml(peer.addresses)},
      {"psk_file", path_of(peer.psk_file)},
      {"next_public_key", peer.next_public_key ? quote(to_string(*peer.next_public_key)) : ""},
      {"next_psk_file", path_of(peer.next_psk_file)},
      {"pool", peer.pool > 0 ? std::to_string(peer.pool) : ""},
      {"require_post_quantum", peer.require_post_quantum ? "true" : ""},
      {"wireguard_key", peer.wireguard_key.empty() ? "" : quote(peer.wireguard_key)}};
  std::erase_if(changes, [&](const auto& change) {
    const auto& [setting, value] = change;
    const bool is_default = !value || value == "0" || value == "false";
    return current.at(setting) == (is_default ? "" : *value);
  });
}

bool names_setting(const SettingChanges& changes, std::string_view setting) {
  return std::ranges::count(changes, setting, &SettingChanges::value_type::first) > 0;
}

void plan_new_peer(Plan& plan, const PeerRequest& request, const Config& config, const Path& file,
                   const RunningDaemon& daemon) {
  const std::string& name = request.name;
  check_room_for_new_entry(name, config, file);
  check_wireguard_key_is_free(request.others, name, config);
  request.edits.check(config, name, daemon);
  const PeerFiles files(name);
  const EntryText entry{file.parent_path() / files.entry, new_entry_text(name, request.changes())};
  check_daemon_would_accept(entry, config, file);

  plan.make_folder(entry.file.parent_path(), 0755);
  plan_psk_copy(plan, request.edits.psk, files.psk, name, config, file);
  plan_deleting_leftover_state(plan, name, file);
  plan.write(entry.file, as_bytes(entry.text), new_public_file);
  plan.add(daemon.reload_step(fmt::format("added {}", name), name));
}

/// Returns the entry's new text, or nothing if the entry stays as it is.
std::optional<EntryText> edit_entry(const SettingChanges& changes, const std::string& name,
                                    const Config& config, const Path& file) {
  if (changes.empty()) return std::nullopt;
  const Path entry_file = file_defining(name, file).value_or(file);
  PeerText text(entry_file, name);
  for (const auto& [setting, value] : changes) text.set(setting, value);
  EntryText entry{entry_file, text.whole()};
  check_daemon_would_accept(entry, config, file);
  return entry;
}

/// A PSK is written before the entry that names it. But if neither can be written, the entry's
/// obstacle is the one to report, since it may stop even root.
void plan_checking_entry_first(Plan& plan, const EntryText& entry) {
  const auto check = [target = std::filesystem::canonical(entry.file)] {
    check_may_write(target, 0, {});
  };
  plan.add({.check = check, .prepare = check});
}

/// A command that was killed may have changed the entry, and then neither synced it nor deleted the
/// PSKs that it no longer names. `edited` is empty if this command leaves the entry as it is.
void plan_finishing_killed_command(Plan& plan, const PeerRequest& request,
                                   const std::optional<EntryText>& edited, const Path& file) {
  const Path entry_file = edited ? edited->file : file_defining(request.name, file).value_or(file);
  plan.add({.commit = [entry_file] { sync_folder_of(std::filesystem::canonical(entry_file)); }});
  const PeerFiles files(request.name);
  std::vector<Path> not_written;
  if (!request.edits.psk.exists()) not_written.push_back(files.psk);
  if (!request.edits.next_psk.exists()) not_written.push_back(files.next_psk);
  const EntryText entry =
      edited ? *edited : EntryText{entry_file, PeerText(entry_file, request.name).whole()};
  plan_deleting_unused_psks(plan, not_written, entry, file);
}

void plan_peer_change(Plan& plan, PeerRequest request, const Config& config, const Path& file,
                      const RunningDaemon& daemon) {
  const std::string& name = request.name;
  CredentialEdits& edits = request.edits;
  const PeerConfig& old = find_peer(config, name);
  check_wireguard_key_is_free(request.others, name, config);
  if (request.adopts) edits.adopt(config, old, daemon);
  edits.check_join_has_finished(config, old);
  edits.check(config, name, daemon);
  edits.check_keeps_values_in_use(config, old, daemon);
  edits.check_psk_can_be_dropped(config, old);
  edits.drop_moot_next_values(config, old);
  for (std::string& remark : edits.remarks_on_retired_values(config, old)) {
    plan.add_note(std::move(remark));
  }
  SettingChanges changes = request.changes();
  drop_those_in_effect(changes, old, file);
  const std::optional<EntryText> entry = edit_entry(changes, name, config, file);

  const PeerFiles files(name);
  if (entry) plan_checking_entry_first(plan, *entry);
  plan_psk_copy(plan, edits.psk, files.psk, name, config, file);
  plan_psk_copy(plan, edits.next_psk, files.next_psk, name, config, file);
  if (entry) plan.rewrite(entry->file, entry->text);
  const bool writes_files = plan.has_steps();
  if (daemon.follows_killed_command()) {
    plan_finishing_killed_command(plan, request, entry, file);
  } else if (entry) {
    std::vector<Path> dropped;
    if (edits.drops_psk && !edits.psk.exists()) dropped.push_back(files.psk);
    if (edits.drops_next_psk && !edits.next_psk.exists()) dropped.push_back(files.next_psk);
    plan_deleting_unused_psks(plan, dropped, *entry, file);
  }
  if (!writes_files) {
    return plan_catching_up(
        plan, find_lag(daemon, config, name, &old), daemon, name,
        request.adopts ? fmt::format("the configuration of {} has the credentials in use", name)
                       : fmt::format("{} has these settings already", name));
  }
  // The dry run of the reload below skips this peer's PSK files, in case the plan changes them.
  const bool changes_psks =
      edits.psk.exists() || edits.next_psk.exists() || edits.drops_psk || edits.drops_next_psk;
  if (!changes_psks) plan.add({.check = daemon.reload_step("").check});
  if (!edits.revokes(config, old) && !names_setting(changes, "require_post_quantum")) {
    return plan.add(daemon.reload_step(fmt::format("changed {}", name), name));
  }
  plan.wipes_keys_of(name);
  plan.add(
      daemon.revoking_reload_step(name, fmt::format("changed {}, which wipes its keys", name)));
}

/// Has each setting taken out for which `peer add` has an option that is not given.
PeerRequest with_the_rest_removed(PeerRequest request, const PeerConfig& old) {
  request.drops_addresses = request.addresses.empty();
  request.edits.drops_psk = old.psk_file && !request.edits.psk.exists();
  for (const char* setting : {"pool", "require_post_quantum", "wireguard_key"}) {
    if (!names_setting(request.others, setting)) request.others.emplace_back(setting, std::nullopt);
  }
  return request;
}

}  // namespace

void peer_add(const Arguments& arguments) {
  check_peer_name(arguments.peer);
  const PeerRequest request(arguments);
  const auto planner = [&](Plan& plan, const Path& file, const RunningDaemon& daemon) {
    const Config config = read_config(file);
    if (const auto peer = config.peers.find(request.name); peer != config.peers.end()) {
      reject(R"(peer {0} exists already, at {1}; change it with "treekey peer set {0}")",
             request.name, peer->second.origin);
    }
    plan_new_peer(plan, request, config, file, daemon);
  };
  print_peer_outcome(arguments, change_config(arguments, planner));
}

void peer_set(const Arguments& arguments) {
  check_peer_name(arguments.peer);
  const PeerRequest request(arguments);
  if (request.changes().empty() && !request.adopts) {
    reject(R"(name something to change; see "treekey peer set --help")");
  }
  const auto planner = [&](Plan& plan, const Path& file, const RunningDaemon& daemon) {
    plan_peer_change(plan, request, read_config(file), file, daemon);
  };
  print_peer_outcome(arguments, change_config_if_needed(arguments, planner));
}

void peer_ensure(const Arguments& arguments) {
  check_peer_name(arguments.peer);
  const PeerRequest request(arguments);
  const auto planner = [&](Plan& plan, const Path& file, const RunningDaemon& daemon) {
    const Config config = read_config(file);
    const auto old = config.peers.find(request.name);
    if (old == config.peers.end()) return plan_new_peer(plan, request, config, file, daemon);
    plan_peer_change(plan, with_the_rest_removed(request, old->second), config, file, daemon);
  };
  print_peer_outcome(arguments, change_config_if_needed(arguments, planner));
}

}  // namespace treekey::cli
