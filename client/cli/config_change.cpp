#include "client/cli/config_change.hpp"

#include "client/cli/config_lock.hpp"

namespace treekey::cli {

Outcome change_config(const Arguments& arguments, const Planner& make_plan) {
  const Path file = choose_config_file(arguments.client.config);
  const RunningDaemon daemon(arguments.client, file,
                             arguments.dry_run ? DaemonUse::ask_only : DaemonUse::command);
  std::optional<ConfigLock> lock;
  if (!arguments.dry_run) lock.emplace(file);
  Plan plan;
  make_plan(plan, file, daemon);
  return plan.run(arguments.dry_run);
}

Outcome change_config_if_needed(const Arguments& arguments, const Planner& make_plan) {
  if (arguments.dry_run) return change_config(arguments, make_plan);
  try {
    const Path file = choose_config_file(arguments.client.config);
    const RunningDaemon daemon(arguments.client, file, DaemonUse::ask_only);
    Plan plan;
    make_plan(plan, file, daemon);
    if (!plan.has_steps()) return plan.apply();
  } catch (const Error&) {
    // Another command may be half-way through a change, so only an error under the lock counts.
    return change_config(arguments, make_plan);
  }
  return change_config(arguments, make_plan);
}

}  // namespace treekey::cli
