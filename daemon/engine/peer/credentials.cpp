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

template <typename Value>
std::vector<Value> distinct_values(const Succession<Value>& succession) {
  std::vector<Value> values{succession.in_use};
  if (succession.configured != succession.in_use) values.push_back(succession.configured);
  if (succession.next) values.push_back(*succession.next);
  return values;
}

}  // namespace

Credentials::Credentials(StateFiles& files, PeerConfig& config)
    : files_(&files), name_(config.name), unreadable_("its state has not been read") {
  reconfigure(config);
}

void Credentials::reconfigure(PeerConfig& config) {
  if (!unreadable_.empty()) read_file();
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
    state_ = content ? parse_state(*content, files_->name_of(name_)) : PairState();
    written_ = sha256(content ? ByteView(*content) : ByteView());
    unreadable_.clear();
  } catch (const Error& error) {
    unreadable_ = error.what();
    log::say(log::Level::error, "{}: {}", name_, unreadable_);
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
  for (const PublicKey& own_key : {own.key, own.next_key().value_or(own.key)}) {
    for (const PublicKey& peer_key : distinct_values(state_.key)) {
      for (const Psk& psk : distinct_values(state_.psk))
        all.insert(digest_of(own_key, peer_key, psk));
    }
  }
  return {all.begin(), all.end()};
}

// The state file and the key store are written apart, and a crash can come between the two. The
// configured values cover that gap, since what the peer announces leaves them as they are.
bool Credentials::continues(const PairRecord& pair, const PublicKey& own_key) const {
  for (const PublicKey& peer_key : {state_.key.in_use, state_.key.configured}) {
    for (const Psk& psk : {state_.psk.in_use, state_.psk.configured}) {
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

Digest Credentials::digest_of(const PublicKey& own_key, const PublicKey& peer_key,
                              const Psk& psk) const {
  return sha256(
      Fields("treekey/1 pair", own_key.bytes, peer_key.bytes, psk.id(), require_post_quantum_)
          .bytes());
}

}  // namespace treekey
