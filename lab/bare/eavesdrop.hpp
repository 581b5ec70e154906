#pragma once

#include "lab/attacks/listener.hpp"
#include "treekey/secret.hpp"

namespace treekey::lab {

struct Recovery {
  Secret secret;
  Attack attack = Attack::geometric;
  std::size_t machines = 0;
};

/// Replays a transcript to each of the `attacks` with 16, 64, 256 … up to `most_machines`, until
/// some machine's weights give the follower's last tag. Throws ErrorCode::failed if none does, and
/// ErrorCode::invalid for a file that is no whole transcript.
Recovery eavesdrop(ByteView file, std::span<const Attack> attacks, std::size_t most_machines,
                   std::uint64_t seed, unsigned threads);

}  // namespace treekey::lab
