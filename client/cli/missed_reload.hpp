#pragma once

#include "client/cli/plan.hpp"
#include "client/cli/running_daemon.hpp"

/// A command may have changed the files and then been killed, or its reload may have failed. When
/// it is repeated it finds nothing to write, and must still bring the daemon up to date.
namespace treekey::cli {

enum class DaemonLag {
  none,                ///< also if no daemon runs
  unknown,             ///< the daemon does not tell this user, or is too old to
  settings,            ///< it needs a reload, which keeps the peer's keys
  revoked_credentials  ///< it needs a reload, which wipes them
};

/// Compares what the daemon reports of a peer with its table. `peer` is null if there is no table.
DaemonLag find_lag(const RunningDaemon& daemon, const Config& config, const std::string& name,
                   const PeerConfig* peer);

/// Adds a reload, unless `lag` is none. `state` tells the user that the files are as asked.
void plan_catching_up(Plan& plan, DaemonLag lag, const RunningDaemon& daemon,
                      const std::string& peer, const std::string& state);

}  // namespace treekey::cli
