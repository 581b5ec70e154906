#include "daemon/store/store.hpp"

#include <sys/statvfs.h>

#include <algorithm>
#include <cassert>
#include <limits>

#include "common/util/file_in_use.hpp"
#include "common/util/log.hpp"
#include "common/util/text.hpp"
#include "daemon/store/schema.hpp"
#include "daemon/store/store_file.hpp"

namespace treekey {
namespace {

using sqlite::Database;
using sqlite::Statement;

/// More than a key's rows can take, with the longest label.
constexpr std::int64_t bytes_per_key = 512;
constexpr std::int64_t spare_bytes = 16 * store_page_size;

}  // namespace

struct Store::Open {
  Open(const Path& path, const std::string& boot_id, bool looks_older)
      : file(path), database(open_store_file(path, boot_id, looks_older)) {}

  /// Runs the statements in the open transaction, and keeps a failure for commit() to report.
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

  /// The number of keys that fit while the journal, which can be as large as the data, still fits
  /// too.
  std::int64_t count_room() {
    struct statvfs volume{};
    if (statvfs(file.c_str(), &volume) != 0) return std::numeric_limits<int>::max();
    const std::int64_t size = page_count.single_number() * store_page_size;
    const std::int64_t used = size - free_pages.single_number() * store_page_size;
    const auto available = static_cast<std::int64_t>(volume.f_bavail * volume.f_frsize);
    const std::int64_t largest = std::min((available + size) / 2, available) - spare_bytes;
    return (largest - used) / bytes_per_key;
  }

  bool has_lost_a_file() {
    // SQLite makes the journal at the first write, and then keeps it open.
    if (!journal.was_found()) journal = FileInUse(journal.path());
    return file_in_use.is_gone() || journal.is_gone();
  }

  Path file;
  Database database;
  FileInUse file_in_use{file};
  FileInUse journal{journal_of(file)};
  Statement begin{database, "BEGIN"};
  Statement commit{database, "COMMIT"};
  schema::Writer rows{database};
  Statement erase_pair{database, "DELETE FROM pairs WHERE id = ?"};
  Statement erase_key{database, "DELETE FROM keys WHERE slot = ?"};
  Statement append_root{database, "INSERT INTO roots VALUES (?2, ?1)"};
  Statement overwrite_root{database, "UPDATE roots SET root = ?1 WHERE slot = ?2"};
  Statement page_count{database, "PRAGMA page_count"};
  Statement free_pages{database, "PRAGMA freelist_count"};

  std::int64_t last_pair_id = 0;
  std::int64_t last_slot = 0;
  std::vector<std::int64_t> free_slots;
  std::int64_t room = 0;
  std::optional<std::string> failure;
};

Store::Store(const Path& file, std::string boot_id, bool looks_older,
             std::function<void()> reclaim_folder)
    : boot_id_(std::move(boot_id)), reclaim_folder_(std::move(reclaim_folder)) {
  try {
    open_ = std::make_unique<Open>(file, boot_id_, looks_older);
  } catch (const Error& error) {
    refuse_store_file(file, error);
  }
}

Store::~Store() = default;

StoredPairs Store::load() {
  Database& database = open_->database;
  try {
    StoredPairs pairs = schema::read_all(database);
    // The maximum never falls, so that no pair gets the ID of a pair that was rolled back.
    open_->last_pair_id = std::max(
        open_->last_pair_id, Statement(database, "SELECT max(id) FROM pairs").single_number());
    open_->last_slot = Statement(database, "SELECT max(slot) FROM roots").single_number();
    open_->free_slots.clear();
    for (Statement row(database,
                       "SELECT slot FROM roots WHERE slot NOT IN (SELECT slot FROM keys)");
         row.next();) {
      open_->free_slots.push_back(row.number(0));
    }
    return pairs;
  } catch (const Error& error) {
    refuse_store_file(open_->file, error);
  }
}

PairId Store::new_pair_id() { return PairId{++open_->last_pair_id}; }

void Store::put(const PairRecord& pair) {
  open_->write([&] { open_->rows.put(pair); });
}

void Store::add(PairId pair, KeyRecord& key) {
  assert(key.slot == 0);
  --open_->room;
  open_->write([&] {
    if (open_->free_slots.empty()) {
      key.slot = ++open_->last_slot;
      open_->append_root.run(key.root.secret().bytes(), key.slot);
    } else {
      key.slot = open_->free_slots.back();
      open_->free_slots.pop_back();
      open_->overwrite_root.run(key.root.secret().bytes(), key.slot);
    }
    open_->rows.add(pair, key);
  });
}

void Store::update(PairId pair, const KeyRecord& key) {
  --open_->room;  // a label makes the row longer
  open_->write([&] { open_->rows.update(pair, key); });
}

void Store::erase(const KeyRecord& key) {
  open_->write([&] {
    assert(key.slot != 0);
    open_->erase_key.run(key.slot);
    open_->overwrite_root.run(std::array<std::uint8_t, Root::size>{}, key.slot);
    open_->free_slots.push_back(key.slot);
  });
}

void Store::erase(PairId pair) {
  open_->write([&] { open_->erase_pair.run(static_cast<std::int64_t>(pair)); });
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
  if (open_->database.in_transaction()) {
    open_->write([&] { open_->commit.run(); });
    keep_in_place();
  }
  if (!open_->failure) return;
  fail(ErrorCode::failed, "cannot write the key store {}: {}; {}", printable(open_->file.string()),
       *open_->failure,
       open_->has_lost_a_file() ? "it was deleted, and will be made again"
                                : "check its file system for space");
}

void Store::roll_back() {
  open_->failure.reset();
  open_->room = 0;
  if (open_->database.in_transaction()) open_->database.execute("ROLLBACK");
  keep_in_place();
}

// A deleted file keeps its content for as long as it is open.
void Store::keep_in_place() {
  if (open_->database.in_transaction() || open_->failure || !open_->has_lost_a_file()) return;
  const Path file = open_->file;
  const std::string news = fmt::format("the key store {} or its journal was deleted or replaced",
                                       printable(file.string()));
  try {
    reclaim_folder_();
    write_store_file(open_->database, file);
    auto reopened = std::make_unique<Open>(file, boot_id_, false);
    reopened->last_pair_id = open_->last_pair_id;
    reopened->last_slot = open_->last_slot;
    reopened->free_slots = std::move(open_->free_slots);
    open_ = std::move(reopened);
  } catch (const Error& error) {
    throw StoreLost(
        fmt::format("stopping, since {}, and cannot be made again: {}", news, error.what()));
  }
  log::say(log::Level::warning,
           "{}, so it has been made again with every key; to erase the keys, stop the daemon first",
           news);
}

std::string read_boot_id() {
  constexpr std::size_t limit = 64;
  return std::string(trim(as_chars(read_file("/proc/sys/kernel/random/boot_id", limit).bytes)));
}

}  // namespace treekey
