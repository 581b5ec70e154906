#include "daemon/store/schema.hpp"

namespace treekey::schema {
namespace {

std::int64_t number_of(PairId pair) { return static_cast<std::int64_t>(pair); }

std::vector<std::uint8_t> joined(const std::vector<Digest>& digests) {
  std::vector<std::uint8_t> bytes;
  for (const Digest& digest : digests) bytes.insert(bytes.end(), digest.begin(), digest.end());
  return bytes;
}

std::vector<Digest> read_digests(const sqlite::Statement& row, int column) {
  std::vector<Digest> digests;
  for (ByteView rest = row.bytes(column); !rest.empty(); rest = rest.subspan(sizeof(Digest))) {
    require_intact(rest.size() >= sizeof(Digest));
    std::ranges::copy(rest.first(sizeof(Digest)), digests.emplace_back().begin());
  }
  return digests;
}

Tag checksum_of(const PairRecord& pair) {
  return checksum(Fields(number_of(pair.id), pair.name, joined(pair.credentials), pair.store_id,
                         pair.remote_store_id, pair.sequence, pair.current_id.bytes,
                         pair.current_sequence));
}

Tag checksum_of(PairId pair, const KeyRecord& key) {
  return checksum(Fields(number_of(pair), key.id.bytes, key.root.secret().bytes(), key.state,
                         ticks(key.stored), ticks(key.current_until), ticks(key.expires),
                         key.use.label(), key.use.bits(), key.token, key.post_quantum));
}

PairRecord read_pair(const sqlite::Statement& row) {
  PairRecord pair{.id = PairId{row.number(0)},
                  .name = std::string(as_chars(row.bytes(1))),
                  .credentials = read_digests(row, 2),
                  .store_id = read_array<16>(row, 3),
                  .remote_store_id = read_array<16>(row, 4),
                  .sequence = static_cast<std::uint64_t>(row.number(5)),
                  .current_id = {read_array<16>(row, 6)},
                  .current_sequence = static_cast<std::uint64_t>(row.number(7))};
  require_intact(checksum_of(pair) == read_array<16>(row, 8));
  return pair;
}

KeyRecord read_key(const sqlite::Statement& row, PairId pair) {
  KeyRecord key{.id = {read_array<16>(row, 2)},
                .root = read_root(row, 12),
                .state = static_cast<KeyState>(row.number(3)),
                .stored = Time(Duration(row.number(4))),
                .current_until = Time(Duration(row.number(5))),
                .expires = Time(Duration(row.number(6))),
                .use = KeyUse(std::string(as_chars(row.bytes(7))), row.number(8)),
                .token = read_array<16>(row, 9),
                .post_quantum = row.number(10) != 0,
                .slot = row.number(0)};
  require_intact(checksum_of(pair, key) == read_array<16>(row, 11));
  return key;
}

}  // namespace

// SQLite moves rows between pages as a table changes, and secure_delete does not clear every trace
// of a move. So roots have a table of their own, whose rows are all one size, are only ever
// appended, and are erased by overwriting them in place. The journal is truncated at each commit.
void create_fixed_tables(sqlite::Database& database) {
  database.execute(R"(
    CREATE TABLE boot (id TEXT NOT NULL, copy TEXT NOT NULL);
    INSERT INTO boot VALUES ('', '');
    CREATE TABLE roots (slot INTEGER PRIMARY KEY, root BLOB NOT NULL);
  )");
}

void create_record_tables(sqlite::Database& database) {
  database.execute(R"(
    CREATE TABLE pairs (id INTEGER PRIMARY KEY, name TEXT, credentials BLOB, store_id BLOB,
                        remote_store_id BLOB, sequence INTEGER, current_id BLOB,
                        current_sequence INTEGER, checksum BLOB);
    CREATE TABLE keys (slot INTEGER PRIMARY KEY, pair INTEGER, id BLOB, state INTEGER,
                       stored INTEGER, current_until INTEGER, expires INTEGER, label BLOB,
                       bits INTEGER, token BLOB, post_quantum INTEGER, checksum BLOB);
  )");
  database.execute(fmt::format("PRAGMA user_version = {}", version));
}

StoredPairs read_all(sqlite::Database& database) {
  StoredPairs pairs;
  std::map<PairId, StoredPair*> by_id;
  for (sqlite::Statement row(database, "SELECT * FROM pairs"); row.next();) {
    const PairRecord pair = read_pair(row);
    const auto [entry, added] = pairs.try_emplace(pair.name, StoredPair{.record = pair});
    require_intact(added);
    by_id[pair.id] = &entry->second;
  }
  for (sqlite::Statement row(database,
                             "SELECT keys.*, root FROM keys LEFT JOIN roots USING (slot)");
       row.next();) {
    const auto owner = by_id.find(PairId{row.number(1)});
    require_intact(owner != by_id.end());
    owner->second->keys.push_back(read_key(row, owner->first));
  }
  return pairs;
}

Writer::Writer(sqlite::Database& database)
    : put_pair_(database, "REPLACE INTO pairs VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"),
      add_key_(database, "INSERT INTO keys VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"),
      update_key_(database,
                  "UPDATE keys SET state = ?, expires = ?, label = ?, bits = ?, token = ?, "
                  "post_quantum = ?, checksum = ? WHERE slot = ?") {}

void Writer::put(const PairRecord& pair) {
  put_pair_.run(number_of(pair.id), pair.name, joined(pair.credentials), pair.store_id,
                pair.remote_store_id, static_cast<std::int64_t>(pair.sequence),
                pair.current_id.bytes, static_cast<std::int64_t>(pair.current_sequence),
                checksum_of(pair));
}

void Writer::add(PairId pair, const KeyRecord& key) {
  add_key_.run(key.slot, number_of(pair), key.id.bytes, static_cast<std::int64_t>(key.state),
               ticks(key.stored), ticks(key.current_until), ticks(key.expires),
               as_bytes(key.use.label()), key.use.bits(), key.token, key.post_quantum ? 1 : 0,
               checksum_of(pair, key));
}

void Writer::update(PairId pair, const KeyRecord& key) {
  update_key_.run(static_cast<std::int64_t>(key.state), ticks(key.expires),
                  as_bytes(key.use.label()), key.use.bits(), key.token, key.post_quantum ? 1 : 0,
                  checksum_of(pair, key), key.slot);
}

}  // namespace treekey::schema
