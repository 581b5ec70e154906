#pragma once

#include "client/cli/commands.hpp"
#include "client/cli/plan.hpp"
#include "client/cli/running_daemon.hpp"

/// How a command that changes the configuration gets from its plan to its outcome.
namespace treekey::cli {

/// Reads the configuration, and fills in the plan. `file` and `daemon` outlast the plan.
using Planner = std::function<void(Plan& plan, const Path& file, const RunningDaemon& daemon)>;

/// Makes the plan and applies it under the ConfigLock. A dry run rehearses it, and takes no lock,
/// since the lock is a file.
Outcome change_config(const Arguments& arguments, const Planner& make_plan);

/// The same for a command that may find nothing to do. It plans with no lock at first, and so
/// touches nothing in that case. `make_plan` may therefore be called twice.
Outcome change_config_if_needed(const Arguments& arguments, const Planner& make_plan);

}  // namespace treekey::cli
