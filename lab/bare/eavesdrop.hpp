#pragma once

#include "lab/attacks/listener.hpp"
#include "treekey/secret.hpp"

namespace treekey::lab {

struct Recovery {
  Secret secret;
  Attack attack = Attack::geometric;
  std::size_t machines = 0;
};

/// Whether a file starts like a transcript, which eavesdrop() requires.
bool is_transcript(ByteView file);

/// Replays a transcript to each of the `attacks` with 16, 64, 256 … up to `most` machines, until
/// some guess gives the follower's last tag. No `attacks` stands for all but the simple one, and
/// without bayes where it lacks the memory. Throws ErrorCode::failed if no guess is right, and
/// ErrorCode::invalid for a damaged transcript.
Recovery eavesdrop(ByteView file, std::vector<Attack> attacks, Effort most, std::uint64_t seed,
                   unsigned threads);

}  // namespace treekey::lab
