// Each released schema version has a reader here, which turns its rows into today's records. A
// reader never changes, apart from the defaults for new fields, and has a sample in tests/data.

#include "daemon/store/migrations.hpp"

#include "daemon/store/schema.hpp"

namespace treekey::schema {
namespace {

/// Written by treekey 0.1 and 0.2. Pairs have no ID, and a key names its peer instead.
namespace version_1 {

PairRecord read_peer(const sqlite::Statement& row) {
  PairRecord pair{.name = std::string(as_chars(row.bytes(0))),
                  .credentials = {read_array<32>(row, 1)},
                  .store_id = read_array<16>(row, 2),
                  .remote_store_id = read_array<16>(row, 3),
                  .sequence = static_cast<std::uint64_t>(row.number(4)),
                  .current_id = {read_array<16>(row, 5)},
                  .current_sequence = static_cast<std::uint64_t>(row.number(6))};
  require_intact(checksum(Fields(pair.name, pair.credentials.front(), pair.store_id,
                                 pair.remote_store_id, pair.sequence, pair.current_id.bytes,
                                 pair.current_sequence)) == read_array<16>(row, 7));
  return pair;
}

KeyRecord read_key(const sqlite::Statement& row, const std::string& peer) {
  KeyRecord key{.id = {read_array<16>(row, 2)},
                .root = read_root(row, 11),
                .state = static_cast<KeyState>(row.number(3)),
                .stored = Time(Duration(row.number(4))),
                .current_until = Time(Duration(row.number(5))),
                .expires = Time(Duration(row.number(6))),
                .use = KeyUse(std::string(as_chars(row.bytes(7))), row.number(8)),
                .token = read_array<16>(row, 9),
                .slot = row.number(0)};
  require_intact(checksum(Fields(peer, key.id.bytes, key.root.secret().bytes(), key.state,
                                 ticks(key.stored), ticks(key.current_until), ticks(key.expires),
                                 key.use.label(), key.use.bits(), key.token)) ==
                 read_array<16>(row, 10));
  // Until a key was claimed, 0.2 kept the post-quantum flag in the first byte of its token. An
  // assigned key may have been claimed and released, so its flag is unknown. Nothing reads it.
  const bool may_have_been_claimed =
      key.state == KeyState::assigned || key.state == KeyState::claimed;
  key.post_quantum = !may_have_been_claimed && key.token[0] != 0;
  if (key.state != KeyState::claimed) key.token = {};
  return key;
}

StoredPairs read_and_drop(sqlite::Database& database) {
  StoredPairs pairs;
  for (sqlite::Statement row(database, "SELECT * FROM peers"); row.next();) {
    PairRecord pair = read_peer(row);
    pair.id = PairId{std::ssize(pairs) + 1};
    pairs[pair.name].record = pair;
  }
  for (sqlite::Statement row(database,
                             "SELECT keys.*, root FROM keys LEFT JOIN roots USING (slot)");
       row.next();) {
    const auto owner = pairs.find(std::string(as_chars(row.bytes(1))));
    require_intact(owner != pairs.end());
    owner->second.keys.push_back(read_key(row, owner->first));
  }
  database.execute("DROP TABLE keys; DROP TABLE peers");
  return pairs;
}

}  // namespace version_1

StoredPairs read_and_drop_old_tables(sqlite::Database& database, std::int64_t old_version) {
  if (old_version == 1) return version_1::read_and_drop(database);
  fail(ErrorCode::failed, "it is damaged: no treekey has had schema version {}", old_version);
}

}  // namespace

// The new tables take the pages that the old tables free, so a full store can migrate too. The
// roots stay where they are, and no copy of one is made in the file.
void migrate(sqlite::Database& database, std::int64_t from_version) {
  const StoredPairs pairs = read_and_drop_old_tables(database, from_version);
  create_record_tables(database);
  Writer writer(database);
  std::map<std::int64_t, std::pair<PairId, const KeyRecord*>> by_slot;
  for (const auto& [name, pair] : pairs) {
    writer.put(pair.record);
    for (const KeyRecord& key : pair.keys) by_slot[key.slot] = {pair.record.id, &key};
  }
  // SQLite fills its pages completely only if the rows come in order.
  for (const auto& [slot, row] : by_slot) writer.add(row.first, *row.second);
}

}  // namespace treekey::schema
