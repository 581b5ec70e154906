#pragma once

#include "common/util/fail.hpp"
#include "daemon/store/sqlite.hpp"

/// Opening the key store's file, whatever state it is in.
namespace treekey {

constexpr std::int64_t store_page_size = 4096;

/// Returns a locked database in today's schema. See the constructor of Store for the rules.
sqlite::Database open_store_file(const Path& file, const std::string& boot_id, bool looks_older);

Path journal_of(const Path& file);

/// Puts a copy of `database` at `file`, in place of whatever is there. A kill leaves no half copy.
void write_store_file(sqlite::Database& database, const Path& file);

/// Throws the error for a store that cannot be used, with the remedy.
[[noreturn]] void refuse_store_file(const Path& file, const Error& cause);

}  // namespace treekey
