#pragma once

#include "client/cli/commands.hpp"
#include "common/config/token.hpp"

namespace treekey::cli {

/// What `treekey join` is given beside its options.
struct JoinInput {
  std::optional<std::string> name;
  Token token;
};

/// Takes the token from the command line, from --token-file or from standard input. That may wait
/// for a person or another command, so call it before taking any lock.
JoinInput read_join_input(const Arguments& arguments);

}  // namespace treekey::cli
