#pragma once

#include <functional>

#include "client/wireguard/peer_view.hpp"

/// When a tunnel may be keyed, and the words for why not.
namespace treekey::wireguard {

/// What all the tunnels of an interface go by, in one pass of the service.
struct Surroundings {
  std::string interface;
  Duration hold{};
  std::function<bool(const Flow&)> runs_through_interface;
  /// Writes the records, unless this pass has done so, which brings `record_error` up to date.
  std::function<void()> try_disk;

  Time now;
  WallTime wall_time;
  unsigned interface_index =
      0;                        ///< changes when the interface is made again; 0 while there is none
  std::string own_key;          ///< the interface's public key; empty if it has none
  std::string interface_error;  ///< why the interface cannot be read, or empty
  std::string record_error;     ///< why the records cannot be written, or empty
  bool has_daemon = false;

  /// Whether a peer that this pass has not found may be on the interface all the same.
  [[nodiscard]] bool is_interface_unreadable() const {
    return interface_index != 0 && !interface_error.empty();
  }
  /// The peer's key, if it is current and post-quantum. Null for no such key or no peer.
  [[nodiscard]] const Secret* usable_key(const PeerView* peer) const;
};

/// The peer's description of its end of the tunnel whose far end has the public key `key`, or null.
/// This is the only way to a note's content that leads to an action, and `key` comes from this
/// host's configuration or records. So a note cannot choose the WireGuard peer that it affects.
const TunnelEnd* find_far_end(const Surroundings& around, const PeerView& peer,
                              const std::string& key);

/// Whether the other end has said that nothing keeps it from keying the tunnel.
bool is_willing(const TunnelEnd* far_end);

/// Why a tunnel that the peer's wireguard_key names is not keyed yet. `obstacle` is this host's.
std::string explain_waiting(const Surroundings& around, const PeerView& peer,
                            WireEnd::Obstacle obstacle);
/// Why the peer, which may be null, has no key that usable_key() accepts.
std::string explain_lack_of_key(const Surroundings& around, const PeerView* peer);
/// Why the link must not run through the tunnel, and the remedy.
std::string explain_link_in_tunnel(const Surroundings& around);
/// What is amiss at the other end of a keyed tunnel. Empty if nothing is, as far as this host
/// knows.
std::string explain_far_end(const Surroundings& around, const PeerView& peer,
                            const std::string& key);
/// Why a tunnel that wireguard_key no longer names is still keyed.
std::string explain_staying(const Surroundings& around, const std::string& peer,
                            const TunnelEnd* far_end, bool has_old_key);

}  // namespace treekey::wireguard
