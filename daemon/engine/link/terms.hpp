#pragma once

#include <algorithm>

#include "common/config/config.hpp"
#include "common/protocol/hello.hpp"
#include "daemon/store/records.hpp"

namespace treekey {

/// The host with the lower public key leads a link. Which host dialled plays no part.
inline Role role_between(const PublicKey& own_key, const PublicKey& peer_key) {
  return own_key < peer_key ? Role::leader : Role::follower;
}

/// What applies on one link. It is settled once, from the two Hello messages, and never changes.
struct LinkTerms {
  Role role;
  Capabilities capabilities;
  Lifetimes lifetimes;
  Duration keepalive;
  bool post_quantum;
  /// The leader's fixed choices for every agreement. Where one is empty, the path decides.
  std::optional<std::size_t> batch;
  std::optional<InputForm> input_form;
};

inline LinkTerms settle_terms(Role role, bool post_quantum, const LinkSettings& settings,
                              const Greeting& own, const Greeting& theirs) {
  const Capabilities shared = own.capabilities.shared_with(theirs.capabilities);
  return {.role = role,
          .capabilities = shared,
          .lifetimes = {std::min(own.rotate, theirs.rotate), std::min(own.keep, theirs.keep)},
          .keepalive = own.keepalive && theirs.keepalive
                           ? std::min(*own.keepalive, *theirs.keepalive)
                           : default_keepalive,
          .post_quantum = post_quantum,
          .batch = settings.batch,
          .input_form = shared.seeded_inputs ? settings.inputs : InputForm::vectors};
}

}  // namespace treekey
