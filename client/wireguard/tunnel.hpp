#pragma once

#include "client/wireguard/conditions.hpp"
#include "client/wireguard/interface.hpp"
#include "client/wireguard/records.hpp"

namespace treekey::wireguard {

/// The decisions about one WireGuard peer that some wireguard_key or some record names. It does no
/// input or output. docs/internals/architecture.md has a diagram of its states.
class Tunnel {
 public:
  /// What one pass of the service has found out about the tunnel. Any of the pointers may be null.
  ///
  /// The candidate and the owner are usually one peer. A tunnel that waits has no owner yet, and a
  /// tunnel that is leaving has no candidate any more.
  struct Facts {
    const WgPeer* wg = nullptr;
    const PeerView* candidate = nullptr;  ///< the peer whose wireguard_key names the tunnel
    const PeerView* owner = nullptr;      ///< the peer that its record names
    bool owner_was_removed = false;       ///< even if a peer with its name has been added since
  };

  struct Plan {
    bool record_changed = false;  ///< the records must be written before `change` is made
    std::optional<KeyChange> change;
    bool leaves = false;  ///< once `change` is made, the record must say that the tunnel has left
    std::optional<Statement> about_candidate;  ///< while that peer waits to become the owner
    std::optional<Statement> about_owner;
  };

  Tunnel(const Surroundings& around, Records& records, std::string key)
      : around_(around), records_(records), key_(std::move(key)) {}

  Plan decide(const Facts& facts);

 private:
  /// The last key that the tunnel had, for --hold.
  struct LastKey {
    Secret secret;
    Time held_until;
    std::optional<std::int64_t> pair;  ///< empty for a key that an earlier process has left
  };

  [[nodiscard]] Record* record() const;
  void follow_configuration(const Facts& facts, Plan& plan);
  /// Returns whether the conditions hold, and the tunnel has become that peer's.
  bool try_to_key(const PeerView& peer, const WgPeer& wg, Plan& plan);
  WireEnd::Obstacle find_obstacle(const PeerView& peer, const TunnelEnd* far_end);
  /// Asks the kernel again if the link has changed, or the last answer is older than `max_age`.
  bool is_link_in_tunnel(const PeerView& peer, Duration max_age);
  /// Whether the key is one that treekey has set, as far as this process can tell.
  [[nodiscard]] bool is_from_treekey(const Secret& key) const;

  void keep_keyed(const PeerView* owner, const WgPeer* wg, Plan& plan);
  void keep_closed(const WgPeer* wg, Plan& plan);
  void say_that_it_has_left(Plan& plan) const;
  /// The current key, else a key that --hold keeps, else null.
  const Secret* choose_key(const PeerView* owner, const WgPeer* wg, Plan& plan);
  /// With a null `key`, this closes the tunnel.
  void install(const Secret* key, const WgPeer& wg, Plan& plan);
  std::string warn_about_keyed(const PeerView& owner);
  [[nodiscard]] std::vector<TunnelEnd> describe_end(
      WireEnd::Stage stage, WireEnd::Obstacle obstacle = WireEnd::OBSTACLE_NONE) const;

  const Surroundings& around_;
  Records& records_;
  std::string key_;  // the WireGuard peer's public key

  unsigned interface_index_ = 0;
  std::optional<Time> present_since_;  // on the interface
  Secret installed_;  // the preshared key that this process last set or accepted, or empty
  // The time of a handshake that was seen with our key in place, and so was not made with another.
  std::optional<WallTime> trusted_handshake_;
  OverwriteCounter overwrites_;
  std::optional<LastKey> last_key_;

  // While the tunnel waits
  std::array<Digest, 2> recent_keys_{};  // hashes of the candidate's current key and the one before
  Time next_disk_trial_;

  Flow checked_flow_;
  Time flow_checked_at_;
  bool flow_is_in_tunnel_ = false;
};

}  // namespace treekey::wireguard
