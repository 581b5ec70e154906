#include "daemon/store/store.hpp"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include <algorithm>
#include <limits>

#include "common/crypto/fields.hpp"
#include "common/util/fail.hpp"
#include "common/util/log.hpp"
#include "common/util/text.hpp"
#include "daemon/store/sqlite.hpp"

namespace treekey {
namespace {

using sqlite::Database;
using sqlite::Statement;

constexpr std::int64_t application_id = 0x74726b79;  // "trky"
constexpr std::int64_t page_size = 4096;
/// More than a key's rows can take, with the longest name and label.
constexpr std::int64_t bytes_per_key = 512;
constexpr std::int64_t spare_bytes = 16 * page_size;

// SQLite moves rows between pages as a table changes, and secure_delete does not clear every trace
// of a move. So roots have a table of their own, whose rows are all one size, are only ever
// appended, and are erased by overwriting them in place. The journal is truncated at each commit.
constexpr const char* schema = R"(
  CREATE TABLE boot (id TEXT NOT NULL, copy TEXT NOT NULL);
  INSERT INTO boot VALUES ('', '');
  CREATE TABLE peers (name TEXT PRIMARY KEY, fingerprint BLOB, store_id BLOB, remote_store_id BLOB,
                      sequence INTEGER, current_id BLOB, current_sequence INTEGER, checksum BLOB);
  CREATE TABLE keys (slot INTEGER PRIMARY KEY, peer TEXT, id BLOB, state INTEGER, stored INTEGER,
                     current_until INTEGER, expires INTEGER, label BLOB, bits INTEGER, token BLOB,
                     checksum BLOB);
  CREATE TABLE roots (slot INTEGER PRIMARY KEY, root BLOB NOT NULL);
)";

std::int64_t ticks(Time time) { return time.time_since_epoch().count(); }

// SQLite checks its structure but not the content of a row, and a flipped bit in a root would give
// one ID two keys. The checksum guards against accidents only, so its key is public.
Tag checksum(const Fields& fields) { return siphash(Tag{}, fields.bytes(), {}); }

Tag checksum(const PeerRecord& p) {
  return checksum(Fields(p.name, p.fingerprint, p.store_id, p.remote_store_id, p.sequence,
                         p.current_id.bytes, p.current_sequence));
}

Tag checksum(const std::string& peer, const KeyRecord& k) {
  return checksum(Fields(peer, k.id.bytes, k.root.secret().bytes(), k.state, ticks(k.stored),
                         ticks(k.current_until), ticks(k.expires), k.use.label(), k.use.bits(),
                         k.token));
}

void require(bool sound) {
  if (!sound) throw Error(ErrorCode::failed, "a record is damaged");
}

template <std::size_t Size>
std::array<std::uint8_t, Size> fixed(ByteView bytes) {
  require(bytes.size() == Size);
  std::array<std::uint8_t, Size> result;
  std::ranges::copy(bytes, result.begin());
  return result;
}

PeerRecord read_peer(const Statement& row) {
  PeerRecord peer{.name = std::string(as_chars(row.bytes(0))),
                  .fingerprint = fixed<32>(row.bytes(1)),
                  .store_id = fixed<16>(row.bytes(2)),
                  .remote_store_id = fixed<16>(row.bytes(3)),
                  .sequence = static_cast<std::uint64_t>(row.number(4)),
                  .current_id = {fixed<16>(row.bytes(5))},
                  .current_sequence = static_cast<std::uint64_t>(row.number(6))};
  require(checksum(peer) == fixed<16>(row.bytes(7)));
  return peer;
}

KeyRecord read_key(const Statement& row, const std::string& peer) {
  require(row.bytes(11).size() == Root::size);
  KeyRecord key{.id = {fixed<16>(row.bytes(2))},
                .root = Root(Secret(row.bytes(11))),
                .state = static_cast<KeyState>(row.number(3)),
                .stored = Time(Duration(row.number(4))),
                .current_until = Time(Duration(row.number(5))),
                .expires = Time(Duration(row.number(6))),
                .use = KeyUse(std::string(as_chars(row.bytes(7))), row.number(8)),
                .token = fixed<16>(row.bytes(9)),
                .slot = row.number(0)};
  require(checksum(peer, key) == fixed<16>(row.bytes(10)));
  return key;
}

void create_privately(const Path& file) {
  const Descriptor created(open(file.c_str(), O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600));
  if (!created || fchmod(created.get(), 0600) != 0) throw Error(ErrorCode::failed, errno_text());
}

Database open_database(const Path& file, const std::string& boot_id) {
  create_privately(file);
  Database database(file);
  const auto number = [&](const char* sql) { return Statement(database, sql).single_number(); };
  database.execute("PRAGMA locking_mode = EXCLUSIVE");
  const bool fresh =
      number("SELECT count(*) FROM sqlite_master") == 0 && number("PRAGMA user_version") == 0;
  if (!fresh) {
    if (number("PRAGMA application_id") != application_id) {
      throw Error(ErrorCode::failed, "it is damaged, or another program's database");
    }
    if (const auto version = number("PRAGMA user_version"); version != Store::schema_version) {
      fail(ErrorCode::failed, "it has schema version {}, from a newer treekey than this one ({})",
           version, Store::schema_version);
    }
    require(database.query_text("PRAGMA quick_check(1)") == "ok");
  }
  // Nothing needs to survive a loss of power, since keys end at a reboot. So there is no fsync.
  database.execute(
      fmt::format("PRAGMA page_size = {}; PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = OFF;"
                  "PRAGMA secure_delete = ON; PRAGMA temp_store = MEMORY; BEGIN EXCLUSIVE",
                  page_size));
  if (fresh) {
    database.execute(fmt::format("{} PRAGMA application_id = {}; PRAGMA user_version = {}", schema,
                                 application_id, Store::schema_version));
  }
  // The copy tells damage from a reboot, which wipes the store.
  require(number("SELECT count(*) FROM boot WHERE id = copy") == 1);
  if (database.query_text("SELECT id FROM boot") != boot_id) {
    database.execute("DELETE FROM keys; DELETE FROM roots; DELETE FROM peers");
    Statement(database, "UPDATE boot SET id = ?1, copy = ?1").run(boot_id);
  }
  database.execute("COMMIT");
  return database;
}

bool from_earlier_boot(const Path& file, const std::string& boot_id, bool looks_older) {
  try {
    Database database(file);
    const auto number = [&](const char* sql) { return Statement(database, sql).single_number(); };
    const bool has_tables = number("SELECT count(*) FROM sqlite_master") > 0;
    if (has_tables && number("PRAGMA application_id") != application_id) return false;
    const std::string recorded = database.query_text("SELECT id FROM boot WHERE id = copy");
    return recorded.empty() ? looks_older : recorded != boot_id;
  } catch (const Error&) {
    return looks_older;
  }
}

/// Overwrites the file first, since it may still hold keys.
void destroy(const Path& file) {
  const Descriptor old(open(file.c_str(), O_WRONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK));
  struct stat status{};
  if (!old || fstat(old.get(), &status) != 0 || !S_ISREG(status.st_mode)) return;
  constexpr std::array<std::uint8_t, page_size> zeros{};
  for (off_t left = status.st_size; left > 0 && write_all(old.get(), zeros);) left -= page_size;
  fsync(old.get());
  unlink(file.c_str());
}

[[noreturn]] void refuse(const Path& file, const Error& cause) {
  fail(ErrorCode::failed,
       "cannot use the key store {}: {}. It is left as it is; if it is damaged or too new, move it "
       "away to start with no keys",
       printable(file.string()), cause.what());
}

}  // namespace

struct Store::Open {
  Open(const Path& path, const std::string& boot_id)
      : file(path), database(open_database(path, boot_id)) {}

  template <typename Write>
  void write(const Write& statements) {
    if (failure) return;
    try {
      if (!database.in_transaction()) begin.run();
      statements();
    } catch (const Error& error) {
      failure = error.what();
    }
  }

  /// Keys that fit while the journal, which can be as large as the data, still fits too.
  std::int64_t count_room() {
    struct statvfs volume{};
    if (statvfs(file.c_str(), &volume) != 0) return std::numeric_limits<int>::max();
    const std::int64_t size = page_count.single_number() * page_size;
    const std::int64_t used = size - free_pages.single_number() * page_size;
    const auto available = static_cast<std::int64_t>(volume.f_bavail * volume.f_frsize);
    const std::int64_t largest = std::min((available + size) / 2, available) - spare_bytes;
    return (largest - used) / bytes_per_key;
  }

  Path file;
  Database database;
  Statement begin{database, "BEGIN"};
  Statement commit{database, "COMMIT"};
  Statement put_peer{database, "REPLACE INTO peers VALUES (?, ?, ?, ?, ?, ?, ?, ?)"};
  Statement erase_peer{database, "DELETE FROM peers WHERE name = ?"};
  Statement put_key{database, "REPLACE INTO keys VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"};
  Statement erase_key{database, "DELETE FROM keys WHERE slot = ?"};
  Statement append_root{database, "INSERT INTO roots VALUES (?2, ?1)"};
  Statement overwrite_root{database, "UPDATE roots SET root = ?1 WHERE slot = ?2"};
  Statement page_count{database, "PRAGMA page_count"};
  Statement free_pages{database, "PRAGMA freelist_count"};

  std::int64_t last_slot = 0;
  std::vector<std::int64_t> free_slots;
  std::int64_t room = 0;
  std::optional<std::string> failure;
};

Store::Store(const Path& file, const std::string& boot_id, bool looks_older) {
  try {
    open_ = std::make_unique<Open>(file, boot_id);
    return;
  } catch (const Error& error) {
    if (!from_earlier_boot(file, boot_id, looks_older)) refuse(file, error);
    log::say(log::Level::warning, "replacing the key store {}, whose keys ended with a reboot: {}",
             printable(file.string()), error.what());
  }
  destroy(file.string() + "-journal");
  destroy(file);
  try {
    open_ = std::make_unique<Open>(file, boot_id);
  } catch (const Error& error) {
    refuse(file, error);
  }
}

Store::~Store() = default;

std::map<std::string, StoredPeer> Store::load() {
  std::map<std::string, StoredPeer> peers;
  Database& database = open_->database;
  try {
    for (Statement row(database, "SELECT * FROM peers"); row.next();) {
      PeerRecord record = read_peer(row);
      StoredPeer& peer = peers[record.name];
      peer.record = std::move(record);
    }
    for (Statement row(database, "SELECT keys.*, root FROM keys LEFT JOIN roots USING (slot)");
         row.next();) {
      const auto peer = peers.find(std::string(as_chars(row.bytes(1))));
      require(peer != peers.end());
      peer->second.keys.push_back(read_key(row, peer->first));
    }
    open_->last_slot = Statement(database, "SELECT max(slot) FROM roots").single_number();
    open_->free_slots.clear();
    for (Statement row(database,
                       "SELECT slot FROM roots WHERE slot NOT IN (SELECT slot FROM keys)");
         row.next();) {
      open_->free_slots.push_back(row.number(0));
    }
  } catch (const Error& error) {
    refuse(open_->file, error);
  }
  return peers;
}

void Store::put(const PeerRecord& peer) {
  open_->write([&] {
    open_->put_peer.run(peer.name, peer.fingerprint, peer.store_id, peer.remote_store_id,
                        static_cast<std::int64_t>(peer.sequence), peer.current_id.bytes,
                        static_cast<std::int64_t>(peer.current_sequence), checksum(peer));
  });
}

void Store::put(const std::string& peer, KeyRecord& key) {
  --open_->room;
  open_->write([&] {
    if (key.slot == 0 && open_->free_slots.empty()) {
      key.slot = ++open_->last_slot;
      open_->append_root.run(key.root.secret().bytes(), key.slot);
    } else if (key.slot == 0) {
      key.slot = open_->free_slots.back();
      open_->free_slots.pop_back();
      open_->overwrite_root.run(key.root.secret().bytes(), key.slot);
    }
    open_->put_key.run(key.slot, peer, key.id.bytes, static_cast<std::int64_t>(key.state),
                       ticks(key.stored), ticks(key.current_until), ticks(key.expires),
                       as_bytes(key.use.label()), key.use.bits(), key.token, checksum(peer, key));
  });
}

void Store::erase(const KeyRecord& key) {
  open_->write([&] {
    open_->erase_key.run(key.slot);
    open_->overwrite_root.run(std::array<std::uint8_t, Root::size>{}, key.slot);
    open_->free_slots.push_back(key.slot);
  });
}

void Store::erase_peer(const std::string& name) {
  open_->write([&] { open_->erase_peer.run(name); });
}

bool Store::has_room(std::int64_t spare) {
  // Counting takes several calls, so the answer serves for a while: other programs may be filling
  // the file system too.
  constexpr std::int64_t recount_after = 64;
  if (open_->room <= spare) {
    open_->write([&] { open_->room = std::min(open_->count_room(), spare + recount_after); });
  }
  return open_->room > spare;
}

void Store::commit() {
  if (open_->database.in_transaction()) open_->write([&] { open_->commit.run(); });
  if (!open_->failure) return;
  fail(ErrorCode::failed, "cannot write the key store {}: {}; check its file system for space",
       printable(open_->file.string()), *open_->failure);
}

void Store::roll_back() {
  open_->failure.reset();
  open_->room = 0;
  if (open_->database.in_transaction()) open_->database.execute("ROLLBACK");
}

std::string read_boot_id() {
  constexpr std::size_t limit = 64;
  return std::string(trim(as_chars(read_file("/proc/sys/kernel/random/boot_id", limit).bytes)));
}

}  // namespace treekey
