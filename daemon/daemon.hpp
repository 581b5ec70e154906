#pragma once

#include "common/config/config.hpp"

namespace treekey {

/// Runs the daemon until SIGTERM or SIGINT. `config` is what `config_file` held at the start.
void run_daemon(const Path& config_file, Config config);

}  // namespace treekey
