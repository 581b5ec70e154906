#include "daemon/store/sqlite.hpp"

#include <sqlite3.h>

#include <mutex>

#include "common/util/fail.hpp"

namespace treekey::sqlite {
namespace {

void check(int result, sqlite3* database) {
  if (result != SQLITE_OK) throw Error(ErrorCode::failed, sqlite3_errmsg(database));
}

// Keys pass through SQLite's page cache and scratch buffers, so it wipes what it frees.
void wipe_freed_memory() {
  static sqlite3_mem_methods system;
  sqlite3_config(SQLITE_CONFIG_GETMALLOC, &system);
  sqlite3_mem_methods wiping = system;
  wiping.xFree = [](void* memory) {
    if (memory == nullptr) return;
    wipe({static_cast<std::uint8_t*>(memory), static_cast<std::size_t>(system.xSize(memory))});
    system.xFree(memory);
  };
  sqlite3_config(SQLITE_CONFIG_MALLOC, &wiping);
  sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0);
}

}  // namespace

void Release::operator()(sqlite3* database) const noexcept { sqlite3_close_v2(database); }

void Release::operator()(sqlite3_stmt* statement) const noexcept { sqlite3_finalize(statement); }

Database::Database(const Path& file) {
  static std::once_flag configured;
  std::call_once(configured, wipe_freed_memory);
  sqlite3* opened = nullptr;
  const int result =
      sqlite3_open_v2(file.c_str(), &opened, SQLITE_OPEN_READWRITE | SQLITE_OPEN_NOMUTEX, nullptr);
  handle_.reset(opened);
  check(result, opened);
}

void Database::execute(const std::string& sql) {
  check(sqlite3_exec(handle_.get(), sql.c_str(), nullptr, nullptr, nullptr), handle_.get());
}

std::string Database::query_text(const std::string& sql) {
  Statement query(*this, sql);
  return query.next() ? std::string(as_chars(query.bytes(0))) : "";
}

bool Database::in_transaction() const { return sqlite3_get_autocommit(handle_.get()) == 0; }

void Database::copy_to(Database& target) {
  sqlite3* to = target.handle_.get();
  sqlite3_backup* backup = sqlite3_backup_init(to, "main", handle_.get(), "main");
  if (backup == nullptr) throw Error(ErrorCode::failed, sqlite3_errmsg(to));
  const int result = sqlite3_backup_step(backup, -1);
  sqlite3_backup_finish(backup);
  if (result != SQLITE_DONE) throw Error(ErrorCode::failed, sqlite3_errstr(result));
}

Statement::Statement(Database& database, const std::string& sql) {
  sqlite3_stmt* prepared = nullptr;
  sqlite3* handle = database.handle_.get();
  check(sqlite3_prepare_v2(handle, sql.c_str(), -1, &prepared, nullptr), handle);
  handle_.reset(prepared);
}

bool Statement::next() {
  if (sqlite3_step(handle_.get()) == SQLITE_ROW) return true;
  check(sqlite3_reset(handle_.get()), sqlite3_db_handle(handle_.get()));
  return false;
}

std::int64_t Statement::single_number() {
  std::int64_t result = 0;
  while (next()) result = number(0);
  return result;
}

std::int64_t Statement::number(int column) const {
  return sqlite3_column_int64(handle_.get(), column);
}

ByteView Statement::bytes(int column) const {
  const void* data = sqlite3_column_blob(handle_.get(), column);
  return {static_cast<const std::uint8_t*>(data),
          static_cast<std::size_t>(sqlite3_column_bytes(handle_.get(), column))};
}

void Statement::bind(int index, std::int64_t number) {
  check(sqlite3_bind_int64(handle_.get(), index, number), sqlite3_db_handle(handle_.get()));
}

// The values outlive the step in run(), and are bound anew before the next, so none is copied.
void Statement::bind(int index, ByteView bytes) {
  const void* data = bytes.empty() ? static_cast<const void*>("") : bytes.data();  // never NULL
  check(sqlite3_bind_blob64(handle_.get(), index, data, bytes.size(), SQLITE_STATIC),
        sqlite3_db_handle(handle_.get()));
}

void Statement::bind(int index, const std::string& text) {
  check(sqlite3_bind_text64(handle_.get(), index, text.data(), text.size(), SQLITE_STATIC,
                            SQLITE_UTF8),
        sqlite3_db_handle(handle_.get()));
}

}  // namespace treekey::sqlite
