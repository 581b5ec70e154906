#pragma once

#include "common/config/config.hpp"
#include "daemon/config_snapshot.hpp"

namespace treekey {

/// Runs the daemon until SIGTERM or SIGINT. `snapshot` was taken before `config` was loaded.
void run_daemon(const ConfigSnapshot& snapshot, Config config);

}  // namespace treekey
