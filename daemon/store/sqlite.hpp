#pragma once

#include <memory>
#include <string>
#include <type_traits>

#include "common/util/bytes.hpp"
#include "common/util/clock.hpp"
#include "common/util/files.hpp"

struct sqlite3;
struct sqlite3_stmt;

/// Owning handles for SQLite. Every failure is thrown as an Error with SQLite's own words.
namespace treekey::sqlite {

struct Release {
  void operator()(sqlite3* database) const noexcept;
  void operator()(sqlite3_stmt* statement) const noexcept;
};

class Database {
 public:
  explicit Database(const Path& file);

  void execute(const std::string& sql);
  /// The first column of the first row.
  std::string query_text(const std::string& sql);
  [[nodiscard]] bool in_transaction() const;
  /// Replaces the whole content of `target`. Neither database may be in a transaction.
  void copy_to(Database& target);

 private:
  friend class Statement;
  std::unique_ptr<sqlite3, Release> handle_;
};

class Statement {
 public:
  Statement(Database& database, const std::string& sql);

  /// Binds the values in order and runs a statement that returns no rows.
  template <typename... Values>
  void run(const Values&... values) {
    [[maybe_unused]] int index = 0;
    (bind(++index, values), ...);
    next();
  }

  /// Steps to the next row. After the last it returns false, and the statement can run again.
  bool next();
  /// Runs a query of one number.
  std::int64_t single_number();

  [[nodiscard]] std::int64_t number(int column) const;
  /// Valid until the next step.
  [[nodiscard]] ByteView bytes(int column) const;

 private:
  void bind(int index, std::int64_t number);
  void bind(int index, ByteView bytes);
  void bind(int index, const std::string& text);

  std::unique_ptr<sqlite3_stmt, Release> handle_;
};

}  // namespace treekey::sqlite
