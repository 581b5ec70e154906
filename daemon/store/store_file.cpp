#include "daemon/store/store_file.hpp"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/util/log.hpp"
#include "common/util/text.hpp"
#include "daemon/store/migrations.hpp"
#include "daemon/store/schema.hpp"

namespace treekey {
namespace {

using sqlite::Database;
using sqlite::Statement;

constexpr std::int64_t application_id = 0x74726b79;  // "trky"

Path draft_of(const Path& file) { return file.string() + "-new"; }

void create_privately(const Path& file) {
  const Descriptor created(open(file.c_str(), O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600));
  if (!created || fchmod(created.get(), 0600) != 0) throw Error(ErrorCode::failed, errno_text());
}

std::int64_t query_number(Database& database, const char* sql) {
  return Statement(database, sql).single_number();
}

void check_existing(Database& database, std::int64_t version) {
  if (query_number(database, "PRAGMA application_id") != application_id) {
    throw Error(ErrorCode::failed, "it is damaged, or another program's database");
  }
  if (version > schema::version) {
    fail(ErrorCode::failed, "it has schema version {}, from a newer treekey than this one ({})",
         version, schema::version);
  }
  schema::require_intact(database.query_text("PRAGMA quick_check(1)") == "ok");
}

Database open_database(const Path& file, const std::string& boot_id) {
  create_privately(file);
  Database database(file);
  database.execute("PRAGMA locking_mode = EXCLUSIVE");
  const std::int64_t version = query_number(database, "PRAGMA user_version");
  const bool is_new =
      query_number(database, "SELECT count(*) FROM sqlite_master") == 0 && version == 0;
  if (!is_new) check_existing(database, version);
  // Nothing needs to survive a loss of power, since keys end at a reboot. So there is no fsync.
  database.execute(
      fmt::format("PRAGMA page_size = {}; PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = OFF;"
                  "PRAGMA secure_delete = ON; PRAGMA temp_store = MEMORY; BEGIN EXCLUSIVE",
                  store_page_size));
  if (is_new) {
    database.execute(fmt::format("PRAGMA application_id = {}", application_id));
    schema::create_fixed_tables(database);
    schema::create_record_tables(database);
  }
  // The boot ID is stored twice, which tells damage from a reboot.
  schema::require_intact(query_number(database, "SELECT count(*) FROM boot WHERE id = copy") == 1);
  const bool rebooted = database.query_text("SELECT id FROM boot") != boot_id;
  if (rebooted) database.execute("DELETE FROM keys; DELETE FROM roots");
  if (!is_new && version != schema::version) schema::migrate(database, version);
  if (rebooted) {
    database.execute("DELETE FROM pairs");
    Statement(database, "UPDATE boot SET id = ?1, copy = ?1").run(boot_id);
  }
  database.execute("COMMIT");
  return database;
}

bool is_from_earlier_boot(const Path& file, const std::string& boot_id, bool looks_older) {
  try {
    Database database(file);
    const bool has_tables = query_number(database, "SELECT count(*) FROM sqlite_master") > 0;
    if (has_tables && query_number(database, "PRAGMA application_id") != application_id) {
      return false;
    }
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
  constexpr std::array<std::uint8_t, store_page_size> zeros{};
  for (off_t left = status.st_size; left > 0 && write_all(old.get(), zeros);)
    left -= store_page_size;
  fsync(old.get());
  unlink(file.c_str());
}

}  // namespace

Database open_store_file(const Path& file, const std::string& boot_id, bool looks_older) {
  destroy(draft_of(file));  // a kill in write_store_file() leaves it, with keys
  try {
    return open_database(file, boot_id);
  } catch (const Error& error) {
    if (!is_from_earlier_boot(file, boot_id, looks_older)) throw;
    log::say(log::Level::warning, "replacing the key store {}, whose keys ended with a reboot: {}",
             printable(file.string()), error.what());
  }
  destroy(journal_of(file));
  destroy(file);
  return open_database(file, boot_id);
}

Path journal_of(const Path& file) { return file.string() + "-journal"; }

void write_store_file(Database& database, const Path& file) {
  const Path draft = draft_of(file);
  try {
    create_privately(draft);
    Database copy(draft);
    copy.execute("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF");
    database.copy_to(copy);
    unlink(journal_of(file).c_str());  // SQLite would apply another file's journal to the copy
    if (rename(draft.c_str(), file.c_str()) != 0) throw Error(ErrorCode::failed, errno_text());
  } catch (const Error&) {
    destroy(draft);
    throw;
  }
}

void refuse_store_file(const Path& file, const Error& cause) {
  fail(ErrorCode::failed,
       "cannot use the key store {}: {}. It is left as it is; if it is damaged or too new, move it "
       "away to start with no keys",
       printable(file.string()), cause.what());
}

}  // namespace treekey
