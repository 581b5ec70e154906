#include "daemon/engine/peer/credentials.hpp"

#include <algorithm>
#include <set>

#include "common/config/state_format.hpp"
#include "common/crypto/fields.hpp"
#include "common/util/log.hpp"
#include "common/util/text.hpp"

namespace treekey {
namespace {

Digest hash_of_text(const WipedVector<char>& text) { return sha256(as_bytes(view(text))); }

bool lists(const PairRecord& pair, const Digest& digest) {
  return std::ranges::find(pair.credentials, digest) != pair.credentials.end();
}

const Digest& id_of(const PublicKey& key) { return key.bytes; }
const Digest& id_of(const Psk& psk) { return psk.id(); }

template <typename Value>
std::set<Digest> ids_in(const Succession<Value>& succession) {
  return {id_of(succession.configured), id_of(succession.in_use),
          id_of(succession.next ? *succession.next : succession.in_use)};
}

}  // namespace

Credentials::Credentials(StateFiles& files, PeerConfig& config)
    : files_(&files), name_(config.name), written_(hash_of_text({})) {
  reconfigure(config);
}

void Credentials::reconfigure(PeerConfig& config) {
  knows_of_no_file() ? read_file() : notice_deleted_file();
  state_.reconfigure(config);
  config.psk = {};
  config.next_psk.reset();
  require_post_quantum_ = config.require_post_quantum;
  if (!unreadable_.empty()) return;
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
  try {
    if (!files_->is_closed() && !files_->read(name_)) written_ = hash_of_text({});
  } catch (const Error&) {
    return;  // the state in memory is sound, whatever has become of the file
  }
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

void Credentials::set_clash(std::string cause) {
  if (!cause.empty() && cause != clash_) log::say(log::Level::error, "{}: {}", name_, cause);
  clash_ = std::move(cause);
}

void Credentials::change(PairState changed) {
  assert(unreadable_.empty());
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

std::vector<Digest> Credentials::digests(const OwnIdentity& own) const {
  std::set<Digest> all;
  for (const PublicKey& own_key : std::set{own.key, own.next_key().value_or(own.key)}) {
    for (const Digest& peer_key : ids_in(state_.key)) {
      for (const Digest& psk : ids_in(state_.psk)) all.insert(digest_of(own_key, peer_key, psk));
    }
  }
  return {all.begin(), all.end()};
}

// The state file and the key store are written apart, and a crash can come between the two. The
// configured values cover that gap, since what the peer announces leaves them as they are.
bool Credentials::continues(const PairRecord& pair, const PublicKey& own_key) const {
  for (const Digest& peer_key : {id_of(state_.key.in_use), id_of(state_.key.configured)}) {
    for (const Digest& psk : {id_of(state_.psk.in_use), id_of(state_.psk.configured)}) {
      if (lists(pair, digest_of(own_key, peer_key, psk))) return true;
    }
  }
  return has_released_digest(pair, own_key);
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
