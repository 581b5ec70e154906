#include "client/cli/credential_edits.hpp"

#include "client/cli/peer_psks.hpp"
#include "client/cli/state_access.hpp"
#include "common/config/secret_files.hpp"
#include "common/config/weak_psk.hpp"

namespace treekey::cli {
namespace {

std::optional<PublicKey> parse_key(const std::optional<std::string>& text, std::string_view what) {
  try {
    return text ? std::optional(PublicKey::parse(*text)) : std::nullopt;
  } catch (const Error& error) {
    reject("the {} {}", what, error.what());
  }
}

void check_key_is_free(const Config& config, const std::string& name, const PublicKey& key,
                       const RunningDaemon& daemon) {
  if (const PeerConfig* other = other_peer_with(key, name, config)) {
    reject(
        R"(peer {} at {} has that public key already; change it with "treekey peer set", or remove it)",
        other->name, other->origin);
  }
  if (is_own_key(key, config, daemon)) {
    reject(R"(that public key is this host's own; use the output of "treekey pubkey" on {})", name);
  }
}

void move_on_as_daemon_has(PairState& state, const std::string& name, const RunningDaemon& daemon) {
  if (!state.key.next_is_declared && !state.psk.next_is_declared) return;
  const v1::StatusReply report = daemon.status().value_or(v1::StatusReply());
  for (const v1::PeerReport& peer : report.peers()) {
    if (peer.name() == name) move_on_as_reported(state, peer);
  }
}

}  // namespace

const PeerConfig* other_peer_with(const PublicKey& key, const std::string& name,
                                  const Config& config) {
  for (const auto& [other, peer] : config.peers) {
    if (other == name) continue;
    if (peer.public_key == key || peer.next_public_key == key || has_learnt(config, other, key)) {
      return &peer;
    }
  }
  return nullptr;
}

bool is_own_key(const PublicKey& key, const Config& config, const RunningDaemon& daemon) {
  if (daemon.own_key(config) == key) return true;
  try {
    const auto next = load_next_identity(config.next_identity_file.path, config.secrets_dir);
    return next && next->public_key() == key;
  } catch (const Error&) {
    return false;  // the reload finds it
  }
}

CredentialEdits::CredentialEdits(const Arguments& arguments)
    : key(parse_key(arguments.public_key, "public key")),
      next_key(parse_key(arguments.next_public_key, "next public key")),
      drops_psk(arguments.no_psk),
      drops_next_key(arguments.no_next),
      drops_next_psk(arguments.no_next) {
  if (arguments.no_next && (next_key || arguments.next_psk_file)) {
    reject("give a next value or --no-next, not both");
  }
  if (arguments.no_psk && (arguments.psk_file || arguments.next_psk_file || arguments.adopt)) {
    reject(
        "--no-psk leaves the peer with no PSK; leave out --psk-file, --next-psk-file and --adopt");
  }
  if (arguments.adopt && (key || arguments.psk_file)) {
    reject(
        "--adopt writes the public key and the PSK in use; leave out --public-key and --psk-file");
  }
  if (arguments.psk_file == "-" && arguments.next_psk_file == "-") {
    reject("only one of --psk-file and --next-psk-file can read standard input");
  }
  psk = read_psk(arguments.psk_file, "--psk-file");
  next_psk = read_psk(arguments.next_psk_file, "--next-psk-file");
}

void CredentialEdits::check(const Config& config, const std::string& name,
                            const RunningDaemon& daemon) const {
  const auto old = config.peers.find(name);
  WeakPskCheck weak(config);
  for (const std::optional<PublicKey>& each : {key, next_key}) {
    if (!each || (old != config.peers.end() && old->second.public_key == each)) continue;
    check_key_is_free(config, name, *each, daemon);
    weak.add_public_key(*each, name);
  }
  if (!psk.exists() && !next_psk.exists()) return;
  if (const auto own = daemon.own_key(config)) weak.add_public_key(*own, "this host");
  for (const Psk& each : {psk, next_psk}) {
    if (const auto weakness = weak.weakness_of(each)) {
      reject(R"(that PSK is {}, so it would protect nothing; make one with "treekey genpsk")",
             *weakness);
    }
  }
}

void CredentialEdits::adopt(const Config& config, const PeerConfig& peer,
                            const RunningDaemon& daemon) {
  // Until it reloads, the daemon may retire a value that is written here, which would then revoke
  // the pair. So the reload must be known to work, and no renewal may be under way.
  daemon.reload_before("change of credentials");
  PairState state = read_credentials(config, peer);
  if (state.open_invitation || state.is_lost()) {
    fail(ErrorCode::failed, R"(nothing was changed, since {} {}; see "treekey status")", peer.name,
         state.is_lost() ? "has lost its credentials"
                         : "has no credentials until its join has finished");
  }
  if (state.renewing_psk || state.psk.has_learnt_next()) {
    fail(ErrorCode::failed,
         R"(the PSK of {0} is being renewed, so nothing was changed; try again once "treekey peer )"
         R"(renew-psk {0}" has succeeded)",
         peer.name);
  }
  move_on_as_daemon_has(state, peer.name, daemon);
  if (state.key.in_use != state.key.configured) key = state.key.in_use;
  if (state.psk.in_use != state.psk.configured) psk = state.psk.in_use;
  drops_next_key = drops_next_key || state.key.spent;
  drops_next_psk = drops_next_psk || state.psk.spent;
}

void CredentialEdits::check_join_has_finished(const Config& config, const PeerConfig& peer) const {
  if (peer.invitation.empty() || key ||
      !(psk.exists() || drops_psk || next_key || next_psk.exists()))
    return;
  if (!read_credentials(config, peer).open_invitation) return;
  fail(ErrorCode::failed,
       "nothing was changed, since the join with {} has not finished; it will give the pair a PSK, "
       "and the credentials can be changed after that",
       peer.name);
}

void CredentialEdits::check_keeps_values_in_use(const Config& config, const PeerConfig& peer,
                                                const RunningDaemon& daemon) const {
  const bool touches_key = !key && (drops_next_key || next_key);
  const bool touches_psk = !psk.exists() && !drops_psk && (drops_next_psk || next_psk.exists());
  if (!touches_key && !touches_psk) return;
  const std::optional<PairState> recorded = try_read_credentials(config, peer);
  if (!recorded) return;
  PairState used = *recorded;
  move_on_as_daemon_has(used, peer.name, daemon);
  if ((touches_key && used.key.in_use != recorded->key.in_use && used.key.in_use != next_key) ||
      (touches_psk && used.psk.in_use != recorded->psk.in_use && used.psk.in_use != next_psk)) {
    fail(ErrorCode::failed,
         "nothing was changed, since the declared next value of {} is in use, and the daemon has "
         "not been able to record that; add --adopt, which puts it in place",
         peer.name);
  }
}

void CredentialEdits::check_psk_can_be_dropped(const Config& config, PeerConfig peer) const {
  if (!drops_psk) return;
  peer.psk_file.reset();
  peer.next_psk_file.reset();
  const std::optional<PairState> state = try_read_credentials(config, peer);
  if (state ? !state->psk.in_use.exists() : peer.invitation.empty()) return;
  fail(
      ErrorCode::failed,
      "nothing was changed, since the PSK of {0} is in state_dir, where it would stay in use; with "
      R"(the daemon running, run "sudo treekey peer set {0} --adopt", and then repeat this)",
      peer.name);
}

void CredentialEdits::drop_moot_next_values(const Config& config, const PeerConfig& peer) {
  drops_next_psk = drops_next_psk || drops_psk;
  if (key && peer.next_public_key) {
    drops_next_key = drops_next_key || key == peer.next_public_key || revokes_key(config, peer);
  }
  if (psk.exists() && peer.next_psk_file) {
    drops_next_psk =
        drops_next_psk || holds(peer.next_psk_file, psk, config) || revokes_psk(config, peer);
  }
}

std::vector<std::string> CredentialEdits::remarks_on_retired_values(const Config& config,
                                                                    const PeerConfig& peer) const {
  std::vector<std::string> remarks;
  if (!key && !psk.exists()) return remarks;
  const std::optional<PairState> state = try_read_credentials(config, peer);
  if (!state) return remarks;
  if (key && state->key.knows(*key) && !state->key.accepts(*key)) {
    remarks.emplace_back(
        "that public key is retired, and stays so; --next-public-key would accept it again");
  }
  if (key && !psk.exists() && !peer.invitation.empty() && !state->open_invitation &&
      state->psk.in_use.exists()) {
    remarks.push_back(
        fmt::format(R"(the PSK from the join stays in use; if {0} is another host now, run )"
                    R"("treekey invite {0} --replace")",
                    peer.name));
  }
  if (psk.exists() && state->psk.knows(psk) && !state->psk.accepts(psk)) {
    remarks.emplace_back(
        "that PSK is retired, and stays so; --next-psk-file would accept it again");
  }
  return remarks;
}

bool CredentialEdits::revokes(const Config& config, const PeerConfig& peer) const {
  return revokes_key(config, peer) || revokes_psk(config, peer) || (drops_psk && peer.psk_file);
}

bool CredentialEdits::revokes_key(const Config& config, const PeerConfig& peer) const {
  if (!key || key == peer.public_key || key == peer.next_public_key) return false;
  const std::optional<PairState> state = try_read_credentials(config, peer);
  return !state || !state->key.knows(*key);
}

bool CredentialEdits::revokes_psk(const Config& config, const PeerConfig& peer) const {
  if (!psk.exists() || holds(peer.psk_file, psk, config) ||
      holds(peer.next_psk_file, psk, config)) {
    return false;
  }
  const std::optional<PairState> state = try_read_credentials(config, peer);
  return !state || !state->psk.knows(psk);
}

}  // namespace treekey::cli
