#pragma once

#include <boost/endian/conversion.hpp>
#include <functional>
#include <set>
#include <unordered_map>

#include "daemon/store/store.hpp"

namespace treekey {

/// One pair's keys and the rules for their states. Every change also goes to the store, whose next
/// commit must come before anyone is told of it. No function returns an expired key.
class KeyRing {
 public:
  /// Bounds both the peer's assigned keys and its unassigned ones.
  static constexpr std::size_t max_unclaimed = 100'000;
  /// The one-time keys in each peer's share of the store.
  static constexpr std::size_t one_time_share = 16;

  KeyRing(Store& store, StoredPair stored);

  [[nodiscard]] const PairRecord& record() const { return record_; }
  /// Notes the peer's store ID. If it is new, the peer has lost its keys: the current key and both
  /// pools are dropped.
  void note_remote_store(const StoreId& remote_store_id);
  void note_credentials(std::vector<Digest> credentials);
  void note_sequence(std::uint64_t sequence);
  void forget_sequences();
  /// While this is on, neither pool holds a key from a link that was not post-quantum.
  void keep_only_post_quantum(bool on);
  void mark_pools_post_quantum();

  /// Returns this pair's share: the number of keys whose room in the store no other pair may take.
  /// It covers the current and kept keys that these lifetimes lead to, and a few one-time keys.
  std::size_t set_share(const Lifetimes& lifetimes);
  [[nodiscard]] bool has_room(KeyState state);
  /// `state` is rotating, pooled or held. The key is not yet current, or in the pool.
  KeyId add(Root root, KeyState state, Time now, const Lifetimes& lifetimes,
            bool post_quantum = false);
  void discard(const KeyId& id);

  /// Does nothing if the key of a link with a higher `sequence` is current already.
  void make_current(const KeyId& id, std::uint64_t sequence);
  [[nodiscard]] const KeyRecord* current(Time now) const;
  [[nodiscard]] const KeyRecord* find_rotating(const KeyId& id, Time now) const;

  void enter_pool(const KeyId& id);
  /// Removes the oldest key of the pool from the ring and the store.
  std::optional<KeyRecord> take_from_pool(Time now);
  [[nodiscard]] std::size_t pool_size() const { return pool_.size(); }

  v1::Assigned::Result assign(const KeyId& id, const KeyUse& use, Time now, Duration keep);
  /// Claims all the keys for `token`, or throws and claims none. Returns the keys that the token
  /// had not claimed before. A key under a label that is not `visible` counts as absent.
  std::vector<KeyId> claim(std::span<const KeyId> ids, const std::string& label,
                           const ClaimToken& token, Time now,
                           const std::function<bool(const std::string& label)>& visible = {});
  /// Throws unless `token` has claimed the key.
  [[nodiscard]] const KeyRecord& claimed(const KeyId& id, const ClaimToken& token, Time now) const;
  /// Erases those of the keys that `token` has claimed.
  void acknowledge(std::span<const KeyId> ids, const ClaimToken& token);
  /// Lets anybody claim those of the keys that `token` has claimed.
  void release(std::span<const KeyId> ids, const ClaimToken& token);
  [[nodiscard]] std::size_t unclaimed() const { return count(KeyState::assigned); }

  /// Erases a bounded number of expired keys. Returns how many of them were waiting for a claim.
  std::size_t expire(Time now);
  /// Time::max() if there are no keys.
  [[nodiscard]] Time next_expiry() const;
  /// Erases the pair from the store, and tells `erasing` of each key. The ring is of no use
  /// afterwards.
  void wipe(const std::function<void(const KeyRecord&)>& erasing = {});

 private:
  /// A stored ID comes out of HKDF, so any part of it is a hash already.
  struct IdHash {
    std::size_t operator()(const KeyId& id) const noexcept {
      return static_cast<std::size_t>(boost::endian::load_little_u64(id.bytes.data()));
    }
  };
  using Keys = std::unordered_map<KeyId, KeyRecord, IdHash>;
  using Deadlines = std::set<std::pair<Time, KeyId>>;

  [[nodiscard]] const KeyRecord* find(const KeyId& id, Time now) const;
  [[nodiscard]] bool is_claimed_by(const KeyId& id, const ClaimToken& token) const;
  [[nodiscard]] std::size_t count(KeyState state) const;
  /// Whether the store has room for the one-time keys that this pair has, and `more`.
  bool has_one_time_room(std::size_t more);
  [[noreturn]] void refuse_unknown(const KeyId& id) const;
  [[nodiscard]] bool lacks_post_quantum(const KeyRecord& key) const;
  void discard_unassigned_if(const std::function<bool(const KeyRecord&)>& unwanted);
  KeyRecord& insert(KeyRecord key);
  KeyRecord extract(const KeyId& id);
  void change_state(KeyRecord& key, KeyState state, const ClaimToken& token);

  Store& store_;
  PairRecord record_;
  Keys keys_;
  Deadlines deadlines_;
  Deadlines pool_;
  std::array<std::size_t, 6> counts_{};
  std::size_t rotating_share_ = 0;
  bool only_post_quantum_ = false;
};

}  // namespace treekey
