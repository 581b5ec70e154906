#pragma once

#include "common/util/files.hpp"

/// What `init` and the `peer` commands share.
namespace treekey::cli {

constexpr WriteOptions new_public_file{.mode = 0644, .replace = false};

/// Even as a broken link.
bool present(const Path& path);
/// Whose a new secret must be for the daemon to read it. Only root has a choice.
std::optional<Owner> secret_owner(const Path& config_file, const Path& identity_file);

}  // namespace treekey::cli
