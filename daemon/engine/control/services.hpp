#pragma once

#include "daemon/engine/control/access.hpp"
#include "daemon/engine/control/claims.hpp"
#include "daemon/engine/control/refused_callers.hpp"
#include "daemon/engine/control/reloads.hpp"
#include "daemon/engine/control/subscriptions.hpp"

namespace treekey {

/// The parts of the engine that clients' requests act on.
struct Services {
  Io& io;
  Peers& peers;
  Access& access;
  Claims& claims;
  Reloads& reloads;
  Subscriptions& subscriptions;
  const RefusedCallers& refused_callers;
  std::vector<Address> listen;  ///< for `status`
};

}  // namespace treekey
