#pragma once

#include "common/config/pair_state.hpp"
#include "common/crypto/random.hpp"
#include "daemon/store/key_ring.hpp"

namespace treekey {

/// What all the links to one peer share. The Peer owns these, and outlives its links.
struct LinkContext {
  const PeerConfig& config;
  const PairState& credentials;
  KeyRing& ring;
  Random& random;
};

}  // namespace treekey
