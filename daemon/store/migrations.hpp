#pragma once

#include "daemon/store/sqlite.hpp"

namespace treekey::schema {

/// Rewrites a store of an older schema version in today's, with every key. Call it inside a
/// transaction, so that a failure or a kill leaves the old store as it was. Throws if a record is
/// damaged.
void migrate(sqlite::Database& database, std::int64_t from_version);

}  // namespace treekey::schema
