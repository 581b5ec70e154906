#pragma once

#include "client/cli/plan.hpp"
#include "common/config/config.hpp"

/// What the commands that change the configuration's files share.
namespace treekey::cli {

constexpr WriteOptions new_public_file{.mode = 0644, .replace = false};

/// Even as a broken link.
bool present(const Path& path);
/// Whose a new secret must be for the daemon to read it. Only root has a choice.
std::optional<Owner> secret_owner(const Path& config_file, const Path& identity_file);
/// A new secret is private, and only root can give it to another user.
void check_daemon_could_read_secret(const Config& config);
/// Does what `treekey init` does, on a host that has no configuration. Call it with no ConfigLock.
void init_unless_configured(const Path& config_file);
/// For a dry run: adds what init_unless_configured() would do, and returns the configuration that
/// read_config() would then give.
Config plan_init_unless_configured(Plan& plan, const Path& config_file);
/// Has state_dir made for the daemon's user, unless it exists.
void plan_state_folder(Plan& plan, const Config& config, const Path& config_file,
                       const Plan::Handler& on_failure);

}  // namespace treekey::cli
