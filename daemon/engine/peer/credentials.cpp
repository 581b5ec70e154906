#include "daemon/engine/peer/credentials.hpp"

#include <algorithm>

#include "common/config/state_format.hpp"
#include "common/crypto/fields.hpp"
#include "common/protocol/hello.hpp"
#include "common/util/log.hpp"
#include "common/util/text.hpp"

namespace treekey {
namespace {

Digest hash_of_text(const WipedVector<char>& text) { return sha256(as_bytes(view(text))); }

bool lists(const PairRecord& pair, const Digest& digest) {
  return std::ranges::find(pair.credentials, digest) != pair.credentials.end();
}

}  // namespace

Credentials::Credentials(StateFiles& files, PeerConfig& config)
    : files_(&files), name_(config.name), written_(hash_of_text({})) {
  reconfigure(config);
}

void Credentials::reconfigure(PeerConfig& config) {
  const bool new_invitation = !config.invitation.empty() && config.invitation != state_.invitation;
  if (!suspension_.empty() || state_.is_lost() || new_invitation) {
    suspension_.clear();
    state_ = {};  // `invite` or `join` has written the file, so read it again
    written_ = hash_of_text({});
  }
  const bool reads_file = knows_of_no_file();
  if (reads_file) read_file();
  // The table may have been read just before `invite --replace` wrote both it and this file.
  const bool spares_file = reads_file && state_.open_invitation && config.invitation.empty();
  state_.reconfigure(config);
  note_fault(invitation_fault_, unreadable_.empty() ? find_invitation_fault(config) : "");
  config.psk = {};
  config.next_psk.reset();
  require_post_quantum_ = config.require_post_quantum;
  if (!unreadable_.empty() || state_.is_lost() || spares_file) return;
  try {
    change(state_);
  } catch (const Error& error) {
    // The same configuration makes the same of the old file at the next start.
    log::say(log::Level::warning, "{}: its state is out of date: {}", name_, error.what());
  }
}

void Credentials::read_file() {
  try {
    const std::optional<WipedVector<std::uint8_t>> content = files_->read(name_);
    if (content) {
      state_ = parse_state(*content, files_->name_of(name_));
      written_ = sha256(*content);
    }
    unreadable_.clear();
  } catch (const Error& error) {
    unreadable_ = error.what();
    log::say(log::Level::error, "{}: {}", name_, unreadable_);
  }
}

void Credentials::notice_deleted_file() {
  if (knows_of_no_file()) return;
  try {
    if (!files_->is_closed() && !files_->read(name_)) written_ = hash_of_text({});
  } catch (const Error&) {
    return;  // the state in memory is sound, whatever has become of the file
  }
}

void Credentials::suspend() {
  suspension_ = R"(its credentials are being replaced; if "treekey invite" or "treekey join" has )"
                R"(failed, run it again, or run "treekey reload")";
}

bool Credentials::knows_of_no_file() const { return written_ == hash_of_text({}); }

// The folder may have been closed, or not yet mounted, when the daemon looked for the file. What
// the file holds can then be the only copy of the credentials that the peer accepts.
void Credentials::check_overwrites_nothing_unread() const {
  if (!knows_of_no_file()) return;
  if (files_->is_closed()) {
    fail(ErrorCode::failed,
         "cannot write {}: its folder is closed to the daemon's user, or another daemon has it",
         files_->name_of(name_));
  }
  if (files_->read(name_)) {
    fail(ErrorCode::failed, R"({} has appeared, and has not been read; run "treekey reload")",
         files_->name_of(name_));
  }
}

std::string Credentials::find_invitation_fault(const PeerConfig& config) const {
  if (state_.open_invitation &&
      (config.psk.exists() || config.next_psk || config.next_public_key)) {
    return fmt::format(
        R"(it cannot have psk_file, next_psk_file or next_public_key until the join has finished; )"
        R"(take them out of its table at {}, and run "treekey reload")",
        config.origin);
  }
  if (!state_.is_lost()) return "";
  if (files_->is_closed()) {
    return fmt::format(
        R"(its credentials are in {}, whose folder is closed to the daemon's user or belongs to )"
        R"(another daemon; give the folder to this daemon, and run "treekey reload")",
        files_->name_of(name_));
  }
  return fmt::format(
      R"(its credentials are lost, since {} is missing or is not of its invitation; restore that )"
      R"(file and run "treekey reload", or {})",
      files_->name_of(name_), pair_anew_advice);
}

void Credentials::note_fault(std::string& fault, std::string cause) const {
  if (!cause.empty() && cause != fault) log::say(log::Level::error, "{}: {}", name_, cause);
  fault = std::move(cause);
}

void Credentials::change(PairState changed) {
  assert(unreadable_.empty() && suspension_.empty());
  if (needs_write(changed)) {
    const WipedVector<char> text = format_state(changed);
    check_overwrites_nothing_unread();
    written_.reset();
    text.empty() ? files_->remove(name_) : files_->write(name_, as_bytes(view(text)));
    written_ = hash_of_text(text);
  }
  state_ = std::move(changed);
}

bool Credentials::needs_write(const PairState& changed) const {
  return hash_of_text(format_state(changed)) != written_;
}

// An invitation stands in place of the configured key. While it is open nothing else counts, so
// that it never continues the keys of an earlier pair with the same host.
std::set<Digest> Credentials::key_ids(bool with_next) const {
  const Succession<PublicKey>& key = state_.key;
  std::set<Digest> ids{state_.invitation.empty() ? key.configured.bytes
                                                 : sha256(as_bytes(state_.invitation))};
  if (state_.open_invitation || state_.is_lost()) return ids;
  ids.insert(key.in_use.bytes);
  if (with_next && key.next) ids.insert(key.next->bytes);
  return ids;
}

std::set<Digest> Credentials::psk_ids(bool with_next) const {
  std::set<Digest> ids{state_.psk.configured.id(), state_.psk.in_use.id()};
  if (with_next && state_.psk.next) ids.insert(state_.psk.next->id());
  return ids;
}

std::vector<Digest> Credentials::digests(const OwnIdentity& own) const {
  std::set<Digest> all;
  for (const PublicKey& own_key : std::set{own.key, own.next_key().value_or(own.key)}) {
    for (const Digest& peer_key : key_ids(true)) {
      for (const Digest& psk : psk_ids(true)) all.insert(digest_of(own_key, peer_key, psk));
    }
  }
  return {all.begin(), all.end()};
}

// The state file and the key store are written apart, and a crash can come between the two. The
// configured values cover that gap, since what the peer announces leaves them as they are.
bool Credentials::continues(const PairRecord& pair, const PublicKey& own_key) const {
  for (const Digest& peer_key : key_ids(false)) {
    for (const Digest& psk : psk_ids(false)) {
      if (lists(pair, digest_of(own_key, peer_key, psk))) return true;
    }
  }
  return !state_.open_invitation && has_released_digest(pair, own_key);
}

bool Credentials::has_released_digest(const PairRecord& pair, const PublicKey& own_key) const {
  return lists(pair, sha256(Fields("treekey/1 peer", own_key.bytes, state_.key.in_use.bytes,
                                   state_.psk.in_use.bytes(), require_post_quantum_)
                                .bytes()));
}

Digest Credentials::digest_of(const PublicKey& own_key, const Digest& peer_key,
                              const Digest& psk_id) const {
  return sha256(
      Fields("treekey/1 pair", own_key.bytes, peer_key, psk_id, require_post_quantum_).bytes());
}

}  // namespace treekey
