#pragma once

#include "client/cli/commands.hpp"
#include "client/lib/claim.hpp"

namespace treekey::cli {

/// `claim --exec`: runs the command with the keys on its standard input. They are spent if it exits
/// 0, and otherwise released. A signal that has been deferred goes on to the command.
void claim_for_command(Calls& calls, Claim& claim, const Arguments& arguments);

}  // namespace treekey::cli
