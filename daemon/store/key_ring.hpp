#pragma once

#include <boost/endian/conversion.hpp>
#include <functional>
#include <set>
#include <unordered_map>

#include "common/protocol/control.hpp"
#include "daemon/store/store.hpp"

namespace treekey {

/// The `rotate` and `keep` that apply on a link.
struct Lifetimes {
  Duration rotate;
  Duration keep;
};

/// One peer's keys and the rules for their states. Every change also goes to the store, whose next
/// commit must come before anyone is told of it. No function returns an expired key.
class KeyRing {
 public:
  /// Bounds both the peer's assigned keys and its unassigned ones.
  static constexpr std::size_t max_unclaimed = 100'000;
  /// The one-time keys in each peer's share of the store.
  static constexpr std::size_t one_time_share = 16;

  KeyRing(Store& store, StoredPeer stored);

  [[nodiscard]] const PeerRecord& record() const { return record_; }
  /// Notes the peer's store ID. If it is new, the peer has lost its keys: the current key and both
  /// pools are dropped.
  void meet(const StoreId& remote_store_id);
  void note_sequence(std::uint64_t sequence);
  void forget_sequences();
  /// While this is on, neither pool holds a key from a link that was not post-quantum.
  void keep_only_post_quantum(bool on);

  /// Returns the keys that no other peer may take this one's room for: the current and kept ones
  /// that these lifetimes lead to, and its first one-time keys.
  std::size_t set_share(const Lifetimes& lifetimes);
  [[nodiscard]] bool has_room(KeyState state);
  /// `state` is rotating, pooled or held. The key is not yet current, or in the pool.
  KeyId add(Root root, KeyState state, Time now, const Lifetimes& lifetimes,
            bool post_quantum = false);
  void discard(const KeyId& id);

  /// Unless a later link's key is current already.
  void make_current(const KeyId& id, std::uint64_t sequence);
  [[nodiscard]] const KeyRecord* current(Time now) const;
  [[nodiscard]] const KeyRecord* find_rotating(const KeyId& id, Time now) const;

  void enter_pool(const KeyId& id);
  /// Removes the oldest key of the pool from the ring and the store.
  std::optional<KeyRecord> take_from_pool(Time now);
  [[nodiscard]] std::size_t pool_size() const { return pool_.size(); }

  v1::Assigned::Result assign(const KeyId& id, const KeyUse& use, Time now, Duration keep);
  /// Reserves all the keys for `token`, or throws and reserves none. A key under a label that is
  /// not `visible` counts as absent.
  void claim(std::span<const KeyId> ids, const std::string& label, const ClaimToken& token,
             Time now, const std::function<bool(const std::string& label)>& visible = {});
  /// Throws if the key is not one to claim with this token.
  [[nodiscard]] const KeyRecord& claimable(const KeyId& id, const ClaimToken& token,
                                           Time now) const;
  /// Erases the keys that `token` has reserved.
  void acknowledge(std::span<const KeyId> ids, const ClaimToken& token);
  /// Lets anybody claim them again.
  void release(std::span<const KeyId> ids, const ClaimToken& token);
  [[nodiscard]] std::size_t unclaimed() const { return count(KeyState::assigned); }

  /// Erases a bounded number of expired keys.
  void expire(Time now);
  /// Time::max() if there are no keys.
  [[nodiscard]] Time next_expiry() const;
  /// Erases the peer from the store. The ring is of no use afterwards.
  void wipe();

 private:
  /// A stored ID comes out of HKDF, so any part of it is a hash already.
  struct IdHash {
    std::size_t operator()(const KeyId& id) const noexcept {
      return boost::endian::load_little_u64(id.bytes.data());
    }
  };
  using Keys = std::unordered_map<KeyId, KeyRecord, IdHash>;
  using Deadlines = std::set<std::pair<Time, KeyId>>;

  [[nodiscard]] const KeyRecord* find(const KeyId& id, Time now) const;
  [[nodiscard]] bool reserved(const KeyId& id, const ClaimToken& token) const;
  [[nodiscard]] std::size_t count(KeyState state) const;
  /// For as many one-time keys as there are, and `more`.
  bool has_one_time_room(std::size_t more);
  [[noreturn]] void refuse_unknown(const KeyId& id) const;
  [[nodiscard]] bool too_weak(const KeyRecord& key) const;
  void discard_unassigned(bool only_too_weak);
  KeyRecord& insert(KeyRecord key);
  KeyRecord extract(const KeyId& id);
  void save(KeyRecord key);

  Store& store_;
  PeerRecord record_;
  Keys keys_;
  Deadlines deadlines_;
  Deadlines pool_;
  std::array<std::size_t, 6> counts_{};
  std::size_t rotating_share_ = 0;
  bool only_post_quantum_ = false;
};

}  // namespace treekey
