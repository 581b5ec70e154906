#pragma once

#include <algorithm>

#include "common/crypto/fields.hpp"
#include "daemon/store/records.hpp"
#include "daemon/store/sqlite.hpp"

/// The tables of the key store in today's schema, and the conversion of records to and from rows.
///
/// To change the tables, raise `version`, and add a reader for the old version to migrations.cpp.
namespace treekey::schema {

constexpr int version = 2;

/// Creates the tables `boot` and `roots`, which are the same in every version.
void create_fixed_tables(sqlite::Database& database);
/// Creates the tables `pairs` and `keys`, and records the version.
void create_record_tables(sqlite::Database& database);

/// Throws if a record is damaged.
StoredPairs read_all(sqlite::Database& database);

/// Writes the rows of `pairs` and `keys`. A key's root is written separately.
class Writer {
 public:
  explicit Writer(sqlite::Database& database);
  void put(const PairRecord& pair);
  void add(PairId pair, const KeyRecord& key);
  void update(PairId pair, const KeyRecord& key);

 private:
  sqlite::Statement put_pair_;
  sqlite::Statement add_key_;
  sqlite::Statement update_key_;
};

// The rest is shared with the readers of older versions.

inline void require_intact(bool intact) {
  if (!intact) throw Error(ErrorCode::failed, "a record is damaged");
}

/// SQLite checks its structure but not the content of a row, and a flipped bit in a root would give
/// one ID two keys. The checksum guards against accidents only, so its key is public.
inline Tag checksum(const Fields& fields) { return siphash(Tag{}, fields.bytes(), {}); }

inline std::int64_t ticks(Time time) { return time.time_since_epoch().count(); }

template <std::size_t Size>
std::array<std::uint8_t, Size> read_array(const sqlite::Statement& row, int column) {
  require_intact(row.bytes(column).size() == Size);
  std::array<std::uint8_t, Size> result;
  std::ranges::copy(row.bytes(column), result.begin());
  return result;
}

inline Root read_root(const sqlite::Statement& row, int column) {
  require_intact(row.bytes(column).size() == Root::size);
  return Root(Secret(row.bytes(column)));
}

}  // namespace treekey::schema
