#pragma once

#include <memory>

#include "common/util/files.hpp"
#include "daemon/store/records.hpp"

namespace treekey {

/// The SQLite file that lets keys outlive the process. The daemon reads it once and then only
/// writes. Writes gather in one transaction and never throw; commit() reports their failure.
class Store {
 public:
  /// Creates the file if it is absent, migrates it if it is from an older version, and empties it
  /// if `boot_id` is not the one it records.
  /// Throws, leaving it as it is, if it is damaged or from a newer version, unless it is from an
  /// earlier boot. Where the damage hides the recorded boot, `looks_older` decides that.
  Store(const Path& file, const std::string& boot_id, bool looks_older = false);
  ~Store();

  /// Everything that was committed. Throws if a record is damaged.
  StoredPairs load();

  PairId new_pair_id();
  void put(const PairRecord& pair);
  /// Gives the key its slot.
  void add(PairId pair, KeyRecord& key);
  /// Only a key's state, expiry, use and token may change.
  void update(PairId pair, const KeyRecord& key);
  void erase(const KeyRecord& key);
  /// Erases the pair's own row. The caller erases its keys, one by one.
  void erase(PairId pair);

  /// Whether a key may be added with room for `spare` more. It says no while the file system can
  /// still take the journal that claiming and erasing need, so a full store keeps serving what it
  /// has.
  bool has_room(std::int64_t spare);
  /// The sum of the peers' shares, which keys beyond a share must leave free.
  void reserve(std::int64_t keys) { reserved_ = keys; }
  [[nodiscard]] std::int64_t reserved() const { return reserved_; }

  /// Throws if any write since the last commit failed. Later writes are ignored until roll_back().
  void commit();
  /// Undoes every write since the last commit. load() must come before the next write.
  void roll_back();

 private:
  struct Open;
  std::unique_ptr<Open> open_;
  std::int64_t reserved_ = 0;
};

/// This boot's random ID.
std::string read_boot_id();

}  // namespace treekey
