#pragma once

#include <functional>
#include <memory>
#include <stdexcept>

#include "common/util/files.hpp"
#include "daemon/store/records.hpp"

namespace treekey {

/// The store's file is gone, and cannot be made again. This is no Error, since nothing short of
/// main() may handle it.
struct StoreLost : std::runtime_error {
  using std::runtime_error::runtime_error;
};

/// The SQLite file that lets keys outlive the process. The daemon reads it once and then only
/// writes. Writes gather in one transaction and never throw; commit() reports their failure.
class Store {
 public:
  /// Creates the file if it is absent, migrates it if it is from an older version, and empties it
  /// if `boot_id` is not the one it records.
  /// Throws, leaving it as it is, if it is damaged or from a newer version, unless it is from an
  /// earlier boot. Where the damage hides the recorded boot, `looks_older` decides that.
  /// `reclaim_folder` runs before a deleted file is made again, and throws if that must not happen.
  Store(
      const Path& file, std::string boot_id, bool looks_older = false,
      std::function<void()> reclaim_folder = [] {});
  ~Store();

  /// Everything that was committed. Throws if a record is damaged.
  StoredPairs load();

  PairId new_pair_id();
  void put(const PairRecord& pair);
  /// Gives the key its slot.
  void add(PairId pair, KeyRecord& key);
  /// Only a key's state, expiry, use, token and post-quantum mark may change.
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
  /// If it returns, the writes are in the file that the store's path leads to.
  void commit();
  /// Undoes every write since the last commit. load() must come before the next write.
  void roll_back();
  /// If the file or its journal has been deleted, moved or replaced, makes both again with all that
  /// was committed, or throws StoreLost. With writes under way, it leaves that to their commit().
  void keep_in_place();

 private:
  struct Open;
  std::string boot_id_;
  std::function<void()> reclaim_folder_;
  std::unique_ptr<Open> open_;
  std::int64_t reserved_ = 0;
};

/// This boot's random ID.
std::string read_boot_id();

}  // namespace treekey
