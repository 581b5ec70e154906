#pragma once

#include "common/util/files.hpp"

namespace treekey {

/// Runs the daemon with this configuration file until SIGTERM or SIGINT.
void run_daemon(const Path& config_file);

}  // namespace treekey
