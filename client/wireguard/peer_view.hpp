#pragma once

#include "client/wireguard/notes.hpp"
#include "client/wireguard/routes.hpp"
#include "common/util/clock.hpp"
#include "proto/control.pb.h"
#include "treekey/secret.hpp"

namespace treekey::wireguard {

/// A treekey peer, as the daemon has last described it.
struct PeerView {
  struct CurrentKey {
    Secret secret;
    Time expires;
    bool post_quantum = false;
  };
  struct Link {
    Flow flow;
    bool passes_notes = false;
    std::vector<TunnelEnd> ends;  ///< from the peer's notes, and so not to be trusted
  };

  std::string name;
  std::string wireguard_key;
  bool wireguard_key_changed = false;  ///< since the service last looked
  std::int64_t pair = 0;               ///< changes when new credentials wipe the peer's keys
  std::optional<CurrentKey> key;
  std::optional<Link> link;
};

/// What the service says about one treekey peer: to `status`, and to the peer's own service.
struct Statement {
  v1::TunnelReport::State state = v1::TunnelReport::STATE_NONE;
  std::string reason;
  std::vector<TunnelEnd> ends;

  bool operator==(const Statement&) const = default;
};

}  // namespace treekey::wireguard
