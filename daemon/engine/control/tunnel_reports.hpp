#pragma once

#include <map>
#include <set>

#include "daemon/engine/peer/peers.hpp"

namespace treekey {

/// What the WireGuard services have said about each peer's tunnel, for `status`. A service goes by
/// the name of its interface.
class TunnelReports {
 public:
  void service_started(const std::string& interface) { running_.insert(interface); }
  /// A service closes its tunnels when it stops, and is then not there to say so.
  void service_stopped(const std::string& interface);
  /// Throws for an unknown state.
  void put(const std::string& peer, const std::string& interface, const v1::TunnelReport& report);
  void forget_removed(const Peers& peers);

  /// Adds the tunnel's state and reason.
  void complete(v1::PeerReport& peer) const;

 private:
  [[nodiscard]] std::string explain_silence() const;

  std::map<std::string, std::map<std::string, v1::TunnelReport>> by_peer_;  // and by interface
  std::set<std::string> running_;
};

}  // namespace treekey
