#include "daemon/store/key_ring.hpp"

#include <algorithm>
#include <cassert>

#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey {
namespace {

/// Keeps a mass expiry from holding up the daemon's other work.
constexpr std::size_t expiries_per_call = 1000;
/// What one-time keys leave free beyond the shares, for rotations that come early.
constexpr std::int64_t room_for_rotation = 64;
constexpr std::size_t largest_rotating_share = 1024;

}  // namespace

KeyRing::KeyRing(Store& store, StoredPair stored)
    : store_(store), record_(std::move(stored.record)) {
  // A pooled key may have missed its confirmation in a crash. That is safe: it is handed out only
  // once the peer answers that it holds the same ID, which is derived from the same root.
  for (KeyRecord& key : stored.keys) enter_pool(insert(std::move(key)).id);
}

void KeyRing::note_remote_store(const StoreId& remote_store_id) {
  if (record_.remote_store_id == remote_store_id) return;
  record_.remote_store_id = remote_store_id;
  record_.current_id = {};
  record_.current_sequence = 0;
  store_.put(record_);
  discard_unassigned_if([](const KeyRecord&) { return true; });
}

void KeyRing::note_credentials(std::vector<Digest> credentials) {
  if (credentials == record_.credentials) return;
  record_.credentials = std::move(credentials);
  store_.put(record_);
}

void KeyRing::note_sequence(std::uint64_t sequence) {
  if (sequence <= record_.sequence) return;
  record_.sequence = sequence;
  store_.put(record_);
}

void KeyRing::forget_sequences() {
  record_.sequence = record_.current_sequence = 0;
  store_.put(record_);
}

void KeyRing::keep_only_post_quantum(bool on) {
  if (std::exchange(only_post_quantum_, on) || !on) return;
  discard_unassigned_if([this](const KeyRecord& key) { return lacks_post_quantum(key); });
}

void KeyRing::mark_pools_post_quantum() {
  for (auto& [id, key] : keys_) {
    const bool unassigned = key.state == KeyState::pooled || key.state == KeyState::held;
    if (unassigned && !std::exchange(key.post_quantum, true)) store_.update(record_.id, key);
  }
}

// A key is stored for 1.5 rotations and `keep`, and the next one comes while all those are there.
std::size_t KeyRing::set_share(const Lifetimes& lifetimes) {
  rotating_share_ = static_cast<std::size_t>(
      std::min<std::int64_t>(lifetimes.keep / lifetimes.rotate + 4, largest_rotating_share));
  return rotating_share_ + one_time_share;
}

bool KeyRing::has_room(KeyState state) {
  if (state != KeyState::rotating) return count(state) < max_unclaimed && has_one_time_room(1);
  return store_.has_room(count(state) < rotating_share_ ? 0 : store_.reserved());
}

bool KeyRing::has_one_time_room(std::size_t more) {
  const bool in_share = keys_.size() - count(KeyState::rotating) + more <= one_time_share;
  return store_.has_room(in_share ? 0 : store_.reserved() + room_for_rotation);
}

KeyId KeyRing::add(Root root, KeyState state, Time now, const Lifetimes& lifetimes,
                   bool post_quantum) {
  assert(state != KeyState::assigned && state != KeyState::claimed);
  const KeyId id = root.id();
  const Time current_until = state == KeyState::rotating ? now + lifetimes.current() : now;
  KeyRecord& key = insert({.id = id,
                           .root = std::move(root),
                           .state = state,
                           .stored = now,
                           .current_until = current_until,
                           .expires = current_until + lifetimes.keep,
                           .post_quantum = post_quantum});
  store_.add(record_.id, key);
  return id;
}

void KeyRing::discard(const KeyId& id) {
  if (keys_.contains(id)) store_.erase(extract(id));
}

void KeyRing::make_current(const KeyId& id, std::uint64_t sequence) {
  if (sequence < record_.current_sequence) return;
  record_.current_id = id;
  record_.current_sequence = sequence;
  store_.put(record_);
}

const KeyRecord* KeyRing::current(Time now) const {
  const KeyRecord* key = find_rotating(record_.current_id, now);
  return key != nullptr && now < key->current_until ? key : nullptr;
}

const KeyRecord* KeyRing::find_rotating(const KeyId& id, Time now) const {
  const KeyRecord* key = find(id, now);
  return key != nullptr && key->state == KeyState::rotating ? key : nullptr;
}

void KeyRing::enter_pool(const KeyId& id) {
  const auto key = keys_.find(id);
  if (key == keys_.end() || key->second.state != KeyState::pooled) return;
  if (lacks_post_quantum(key->second)) return discard(id);
  pool_.emplace(key->second.expires, id);
}

std::optional<KeyRecord> KeyRing::take_from_pool(Time now) {
  while (!pool_.empty()) {
    KeyRecord key = extract(KeyId(pool_.begin()->second));
    store_.erase(key);
    if (now < key.expires) return key;
  }
  return std::nullopt;
}

v1::Assigned::Result KeyRing::assign(const KeyId& id, const KeyUse& use, Time now, Duration keep) {
  const KeyRecord* held = find(id, now);
  if (held == nullptr || held->state != KeyState::held) return v1::Assigned::RESULT_UNKNOWN;
  if (lacks_post_quantum(*held)) {
    discard(id);
    return v1::Assigned::RESULT_UNKNOWN;
  }
  const bool too_many = unclaimed() + count(KeyState::claimed) >= max_unclaimed;
  if (too_many || !has_one_time_room(0)) {
    discard(id);  // the peer has dropped its copy
    return too_many ? v1::Assigned::RESULT_TOO_MANY_UNCLAIMED : v1::Assigned::RESULT_STORE_FULL;
  }
  KeyRecord& key = keys_.at(id);
  key.use = use;
  deadlines_.erase({key.expires, id});
  key.expires = now + keep;
  deadlines_.emplace_hint(deadlines_.end(), key.expires, id);
  change_state(key, KeyState::assigned, {});
  return v1::Assigned::RESULT_STORED;
}

std::vector<KeyId> KeyRing::claim(std::span<const KeyId> ids, const std::string& label,
                                  const ClaimToken& token, Time now,
                                  const std::function<bool(const std::string&)>& visible) {
  std::vector<KeyId> sorted(ids.begin(), ids.end());
  std::ranges::sort(sorted);
  if (const auto twice = std::ranges::adjacent_find(sorted); twice != sorted.end()) {
    reject("key {} is named twice, and can be claimed only once; nothing was claimed",
           to_string(*twice));
  }
  for (const KeyId& id : ids) {
    const KeyRecord* key = find(id, now);
    if (key == nullptr || (key->state != KeyState::assigned && !is_claimed_by(id, token))) {
      refuse_unknown(id);
    }
    const std::string& actual = key->use.label();
    if (actual == label) continue;
    if (visible && !visible(actual)) refuse_unknown(id);
    fail(ErrorCode::wrong_label,
         "key {} was not made under the label {}; nothing was claimed, so give the same --label as "
         "the peer",
         to_string(id), quote(label));
  }
  std::vector<KeyId> newly_claimed;
  for (const KeyId& id : ids) {
    if (is_claimed_by(id, token)) continue;
    change_state(keys_.at(id), KeyState::claimed, token);
    newly_claimed.push_back(id);
  }
  return newly_claimed;
}

const KeyRecord& KeyRing::claimed(const KeyId& id, const ClaimToken& token, Time now) const {
  const KeyRecord* key = find(id, now);
  if (key == nullptr || !is_claimed_by(id, token)) refuse_unknown(id);
  return *key;
}

void KeyRing::refuse_unknown(const KeyId& id) const {
  fail(ErrorCode::unknown_key,
       R"(there is no one-time key {} from {}: it was claimed already, has expired, or did not )"
       R"(come from "new" there; nothing was claimed)",
       to_string(id), record_.name);
}

void KeyRing::acknowledge(std::span<const KeyId> ids, const ClaimToken& token) {
  for (const KeyId& id : ids) {
    if (is_claimed_by(id, token)) discard(id);
  }
}

void KeyRing::release(std::span<const KeyId> ids, const ClaimToken& token) {
  for (const KeyId& id : ids) {
    if (is_claimed_by(id, token)) change_state(keys_.at(id), KeyState::assigned, {});
  }
}

std::size_t KeyRing::expire(Time now) {
  const std::size_t unclaimed_before = unclaimed();
  for (std::size_t i = 0; i < expiries_per_call && !deadlines_.empty(); ++i) {
    const auto [deadline, id] = *deadlines_.begin();
    if (now < deadline) break;
    discard(id);
  }
  return unclaimed_before - unclaimed();
}

Time KeyRing::next_expiry() const {
  return deadlines_.empty() ? Time::max() : deadlines_.begin()->first;
}

void KeyRing::wipe(const std::function<void(const KeyRecord&)>& erasing) {
  if (erasing) {
    for (const auto& [id, key] : keys_) erasing(key);
  }
  while (!keys_.empty()) discard(KeyId(keys_.begin()->first));
  store_.erase(record_.id);
}

const KeyRecord* KeyRing::find(const KeyId& id, Time now) const {
  const auto key = keys_.find(id);
  return key != keys_.end() && now < key->second.expires ? &key->second : nullptr;
}

bool KeyRing::is_claimed_by(const KeyId& id, const ClaimToken& token) const {
  const auto key = keys_.find(id);
  return key != keys_.end() && key->second.state == KeyState::claimed &&
         equal_in_constant_time(key->second.token, token);
}

std::size_t KeyRing::count(KeyState state) const {
  return counts_.at(static_cast<std::size_t>(state));
}

bool KeyRing::lacks_post_quantum(const KeyRecord& key) const {
  return only_post_quantum_ && !key.post_quantum;
}

void KeyRing::discard_unassigned_if(const std::function<bool(const KeyRecord&)>& unwanted) {
  std::vector<KeyId> ids;
  for (const auto& [id, key] : keys_) {
    const bool unassigned = key.state == KeyState::pooled || key.state == KeyState::held;
    if (unassigned && unwanted(key)) ids.push_back(id);
  }
  for (const KeyId& id : ids) discard(id);
}

KeyRecord& KeyRing::insert(KeyRecord key) {
  const KeyId id = key.id;
  ++counts_.at(static_cast<std::size_t>(key.state));
  deadlines_.emplace(key.expires, id);
  return keys_.emplace(id, std::move(key)).first->second;
}

KeyRecord KeyRing::extract(const KeyId& id) {
  assert(keys_.contains(id));
  KeyRecord key = std::move(keys_.extract(id).mapped());
  --counts_.at(static_cast<std::size_t>(key.state));
  deadlines_.erase({key.expires, id});
  pool_.erase({key.expires, id});
  return key;
}

void KeyRing::change_state(KeyRecord& key, KeyState state, const ClaimToken& token) {
  assert(key.state != KeyState::rotating && key.state != KeyState::pooled);
  --counts_.at(static_cast<std::size_t>(key.state));
  ++counts_.at(static_cast<std::size_t>(state));
  key.state = state;
  key.token = token;
  store_.update(record_.id, key);
}

}  // namespace treekey
