#pragma once

#include "daemon/engine/control/access.hpp"
#include "daemon/engine/control/claims.hpp"

namespace treekey {

/// The parts of the engine that clients' requests act on.
struct Services {
  /// Throws, having changed nothing, if the configuration is broken.
  void reload() const {
    LiveConfig config = io.reread_config();
    peers.reconfigure(std::move(config.peers));
    access.reconfigure(std::move(config.access));
  }

  Io& io;
  Peers& peers;
  Access& access;
  Claims& claims;
};

}  // namespace treekey
