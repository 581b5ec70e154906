#include "client/cli/state_access.hpp"

#include "client/os/folder_owner.hpp"
#include "common/config/state_folder.hpp"
#include "common/config/state_format.hpp"
#include "common/util/file_changes.hpp"
#include "common/util/text.hpp"

namespace treekey::cli {
namespace {

std::optional<PairState> read_state_file(const Path& state_dir, const std::string& peer) {
  const std::optional<StateText> text = read_state_text(state_dir, peer);
  if (!text) return std::nullopt;
  return parse_state(*text, StateFolder(state_dir).name_of(peer));
}

void check_is_present(const Path& state_dir) {
  if (!is_absent(state_dir)) return;
  fail(ErrorCode::failed,
       "there is no folder {}; make it for the daemon's user, or set state_dir to one",
       printable(state_dir.string()));
}

}  // namespace

std::optional<StateText> read_state_text(const Path& state_dir, const std::string& peer) {
  if (is_absent(state_dir)) return std::nullopt;
  const AsOwnerOf owner(state_dir);
  StateFolder folder(state_dir);
  if (folder.is_closed()) {
    fail(ErrorCode::failed, "cannot read {}, which has the credentials in use; use sudo",
         printable(state_dir.string()));
  }
  return folder.read(peer);
}

void check_state_is_writable(const Path& state_dir, const std::string& peer, ByteView text) {
  check_is_present(state_dir);
  const AsOwnerOf owner(state_dir);
  const PendingFile trial(StateFolder(state_dir).file_of(peer), text, {});
}

void foresee_state_write(const Path& state_dir, const std::string& peer, ByteView text) {
  if (is_absent(state_dir)) return;
  const AsOwnerOf owner(state_dir);
  check_may_write(StateFolder(state_dir).file_of(peer), text.size(), {});
}

void write_state_text(const Path& state_dir, const std::string& peer, ByteView text) {
  check_is_present(state_dir);
  const AsOwnerOf owner(state_dir);
  StateFolder(state_dir).write(peer, text);
}

PairState read_credentials(const Config& config, PeerConfig peer) {
  PairState state = read_state_file(config.state_dir, peer.name).value_or(PairState());
  try {
    load_psks(peer, config.secrets_dir);
  } catch (const Error&) {
    // The PSK may be a credential that only the service gets. The state has its ID, if there is
    // any.
    peer.psk = state.psk.configured;
    peer.next_psk = state.psk.spent;
  }
  state.reconfigure(peer);
  return state;
}

std::optional<PairState> try_read_credentials(const Config& config, const PeerConfig& peer) {
  try {
    return read_credentials(config, peer);
  } catch (const Error&) {
    return std::nullopt;
  }
}

void move_on_as_reported(PairState& state, const v1::PeerReport& report) {
  const std::optional<PublicKey> key = state.key.next;
  const std::optional<Psk> psk = state.psk.next;
  if (key && as_chars(key->bytes) == report.public_key()) state.key.move_on_to(*key);
  if (psk && short_id(*psk) == report.psk_id()) state.psk.move_on_to(*psk);
}

bool has_learnt(const Config& config, const std::string& peer, const PublicKey& key) {
  try {
    const std::optional<PairState> saved = read_state_file(config.state_dir, peer);
    return saved && key != saved->key.configured && saved->key.accepts(key);
  } catch (const Error&) {
    return false;
  }
}

void delete_state(const Path& state_dir, const std::string& peer) {
  if (is_absent(state_dir)) return;
  const AsOwnerOf owner(state_dir);
  StateFolder folder(state_dir);
  if (!folder.is_closed()) folder.remove(peer);
}

}  // namespace treekey::cli
