// `treekey peer add`, `set`, `remove` and `renew-psk`.

#include "client/cli/config_lock.hpp"
#include "client/cli/credential_edits.hpp"
#include "client/cli/output.hpp"
#include "client/cli/peer_entries.hpp"
#include "client/cli/peer_psks.hpp"
#include "client/cli/peer_text.hpp"
#include "client/cli/setup.hpp"
#include "client/cli/state_access.hpp"
#include "client/lib/report.hpp"
#include "common/util/text.hpp"

namespace treekey::cli {
namespace {

/// A peer's name has no character that TOML would need escaped.
std::string in_quotes(const Path& file) { return fmt::format("\"{}\"", file.string()); }

SettingChanges changes_in(const Arguments& arguments, const CredentialEdits& edits,
                          const SettingChanges& shared) {
  const PeerFiles files(arguments.peer);
  SettingChanges changes;
  if (edits.key) changes.emplace_back("public_key", quote(to_string(*edits.key)));
  const std::vector<Address> addresses = parse_addresses(arguments.addresses);
  if (arguments.no_address && !addresses.empty())
    reject("give --address or --no-address, not both");
  if (arguments.no_address) changes.emplace_back("address", std::nullopt);
  if (!addresses.empty()) changes.emplace_back("address", as_toml(addresses));
  if (edits.psk.exists()) changes.emplace_back("psk_file", in_quotes(files.psk));
  if (edits.next_key) {
    changes.emplace_back("next_public_key", quote(to_string(*edits.next_key)));
  } else if (edits.drops_next_key) {
    changes.emplace_back("next_public_key", std::nullopt);
  }
  if (edits.next_psk.exists()) {
    changes.emplace_back("next_psk_file", in_quotes(files.next_psk));
  } else if (edits.drops_next_psk) {
    changes.emplace_back("next_psk_file", std::nullopt);
  }
  changes.insert(changes.end(), shared.begin(), shared.end());
  return changes;
}

const PeerConfig& find_peer(const Config& config, const std::string& name) {
  if (const auto peer = config.peers.find(name); peer != config.peers.end()) return peer->second;
  fail(ErrorCode::unknown_peer, R"(there is no peer {}; "treekey peer list" lists them)", name);
}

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

/// A daemon deletes the state of a peer that is gone. But if it has not reloaded in between, that
/// state would pass to a new peer of the same name.
void delete_leftover_state(const std::string& name, const Path& config_file) {
  try {
    delete_state(read_main_file(config_file).state_dir, name);
  } catch (const Error& error) {
    note(fmt::format("any earlier state of {} is left in state_dir: {}", name, error.what()));
  }
}

/// Says why a peer with no file of its own cannot be removed. That file may have been deleted
/// while another one is broken, and then the daemon still has the peer.
[[noreturn]] void refuse_removal(const std::string& name, const Path& config_file,
                                 const RunningDaemon& daemon) {
  Config config;
  try {
    config = read_config(config_file);
  } catch (const Error& error) {
    if (file_defining(name, config_file) || !daemon.try_cut_off(name)) throw;
    reject(
        "no file defines {0}, so if the daemon still had a peer {0}, it is now cut off. The "
        "configuration is broken: {1}",
        name, error.what());
  }
  reject(R"(peer {} is defined at {}; delete it there and run "treekey reload")", name,
         find_peer(config, name).origin);
}

}  // namespace

void peer_add(const Arguments& arguments) {
  const std::string& name = arguments.peer;
  check_peer_name(name);
  const PeerFiles files(name);
  const CredentialEdits edits(arguments);
  const SettingChanges shared = shared_settings(arguments);
  const std::string text = new_entry_text(name, changes_in(arguments, edits, shared));

  const Path file = choose_config_file(arguments.client.config);
  const ConfigLock lock(file);
  const RunningDaemon daemon(arguments.client, file);
  const Config config = read_config(file);
  if (const auto peer = config.peers.find(name); peer != config.peers.end()) {
    reject(R"(peer {0} exists already, at {1}; change it with "treekey peer set {0}")", name,
           peer->second.origin);
  }
  check_room_for_new_entry(name, config, file);
  check_wireguard_key_is_free(shared, name, config);
  edits.check(config, name, daemon);
  const Path entry = file.parent_path() / files.entry;
  check_daemon_would_accept(text, entry, config, file);

  make_folder(entry.parent_path(), 0755);
  PendingFile pending(entry, as_bytes(text), new_public_file);
  if (edits.psk.exists()) copy_psk(edits.psk, files.psk, name, config, file);
  delete_leftover_state(name, file);
  pending.put_in_place();
  daemon.reload(fmt::format("added {}", name));
}

void peer_set(const Arguments& arguments) {
  const std::string& name = arguments.peer;
  check_peer_name(name);
  const PeerFiles files(name);
  CredentialEdits edits(arguments);
  const SettingChanges shared = shared_settings(arguments);
  if (changes_in(arguments, edits, shared).empty() && !arguments.adopt) {
    reject(R"(name something to change; see "treekey peer set --help")");
  }

  const Path file = choose_config_file(arguments.client.config);
  const ConfigLock lock(file);
  const RunningDaemon daemon(arguments.client, file);
  const Config config = read_config(file);
  const PeerConfig& old = find_peer(config, name);
  check_wireguard_key_is_free(shared, name, config);
  if (arguments.adopt) edits.adopt(config, old, daemon);
  edits.check_join_has_finished(config, old);
  edits.check(config, name, daemon);
  edits.check_keeps_values_in_use(config, old, daemon);
  edits.drop_moot_next_values(config, old);
  edits.note_retired_values(config, old);
  SettingChanges changes = changes_in(arguments, edits, shared);
  if (edits.key) changes.emplace_back("invitation", std::nullopt);
  if (changes.empty()) {
    return daemon.reload(fmt::format("the configuration of {} has the credentials in use", name));
  }
  const bool wipes =
      edits.revokes(config, old) || arguments.require_post_quantum == !old.require_post_quantum;
  const Path entry = file_defining(name, file).value_or(file);
  PeerText text(entry, name);
  for (const auto& [setting, value] : changes) text.set(setting, value);
  check_daemon_would_accept(text.whole(), entry, config, file);

  PendingFile pending = prepare_rewrite(entry, text.whole());
  if (edits.psk.exists()) copy_psk(edits.psk, files.psk, name, config, file);
  if (edits.next_psk.exists()) copy_psk(edits.next_psk, files.next_psk, name, config, file);
  pending.put_in_place();
  // The daemon may now drop the values that the old text had, so that text must not come back.
  sync_folder_of(std::filesystem::canonical(entry));
  if (edits.drops_next_psk) delete_unused_psk(files.next_psk, file);
  if (!wipes) return daemon.reload(fmt::format("changed {}", name));
  daemon.reload_or_cut_off(name, fmt::format("changed {}, which wipes its keys", name));
}

void peer_remove(const Arguments& arguments) {
  const std::string& name = arguments.peer;
  check_peer_name(name);
  const Path file = choose_config_file(arguments.client.config);
  const ConfigLock lock(file);
  const RunningDaemon daemon(arguments.client, file);
  const PeerFiles files(name);
  const Path entry = file.parent_path() / files.entry;
  if (!present(entry)) refuse_removal(name, file, daemon);
  // A broken file may go, but not one that also defines other peers.
  const std::optional<TomlTable> peers = TomlTable::load_leniently(entry).table("peers");
  for (const std::string& other : peers ? peers->keys() : std::vector<std::string>()) {
    if (other == name) continue;
    peers->refuse(other, R"(the file defines another peer; edit it and run "treekey reload")");
  }
  const std::string tunnel_state = daemon.tunnel_state(name);
  delete_file(entry);
  if (!tunnel_state.empty() || (peers && has_wireguard_key(*peers, name)))
    advise_on_tunnel(name, tunnel_state);
  // A PSK that cannot be deleted must not keep the peer connected.
  std::optional<std::string> psk_failure;
  try {
    sync_folder_of(entry);  // or a power cut could bring the entry back without its state
    for (const Path& psk : {files.psk, files.next_psk}) delete_unused_psk(psk, file);
  } catch (const Error& error) {
    psk_failure = error.what();
  }
  const std::optional<Path> other_file = file_defining(name, file);
  try {
    daemon.reload_or_cut_off(
        name, other_file ? "deleted " + printable(entry.string()) : "removed " + name);
  } catch (const CutOff& outcome) {
    note(outcome.what());  // the peer is gone, which is all that was asked
  }
  if (other_file) {
    fail(ErrorCode::failed,
         R"(peer {} is also defined in {}; delete it there and run "treekey reload")", name,
         printable(other_file->string()));
  }
  delete_leftover_state(name, file);
  if (psk_failure) {
    fail(ErrorCode::failed, "the PSK of {} is left, to be deleted by hand: {}", name, *psk_failure);
  }
}

void peer_renew_psk(const Arguments& arguments) {
  check_peer_name(arguments.peer);
  renew_psk(arguments.client, arguments.peer);
  note(fmt::format(
      R"(this host and {0} have a new PSK; to put it in the configuration too, run "treekey peer )"
      R"(set {0} --adopt" here, and the same on {0})",
      arguments.peer));
}

}  // namespace treekey::cli
