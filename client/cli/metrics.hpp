#pragma once

#include "client/cli/commands.hpp"

namespace treekey::cli {

/// `treekey status --prometheus`. Without a daemon it gives `treekey_up 0`, and then throws.
void export_metrics(const Arguments& arguments);

}  // namespace treekey::cli
