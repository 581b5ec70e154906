#pragma once

#include "common/config/config.hpp"
#include "common/util/file_changes.hpp"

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
/// Makes state_dir for the daemon's user, unless it exists.
void make_state_folder(const Config& config, const Path& config_file);
/// Keeps the file's mode, its owner, and any link that leads to it.
PendingFile prepare_rewrite(const Path& file, std::string_view text);

}  // namespace treekey::cli
