#pragma once

#include <list>

#include "daemon/engine/control/access.hpp"
#include "daemon/engine/control/tunnel_reports.hpp"

namespace treekey {

class Subscriptions;

/// One client's watch over every peer; see WatchAllRequest in control.proto. It knows what the
/// client has been told of each peer, so a reply costs only as much as has changed.
class Subscription {
 public:
  /// Throws if another client has this label and name.
  Subscription(Subscriptions& all, Caller caller, const v1::WatchAllRequest& request);
  Subscription(const Subscription&) = delete;
  Subscription& operator=(const Subscription&) = delete;
  /// Withdraws the client's notes.
  ~Subscription();

  /// Takes the client's notes and reports. Throws for a request that is out of bounds.
  void accept(const v1::WatchAllRequest& request);
  [[nodiscard]] bool has_news() const { return !removed_.empty() || !changed_.empty(); }
  /// Fills in as much of the news as fits one frame.
  void take_news(v1::WatchAllReply& reply);

 private:
  friend class Subscriptions;

  /// Stands for all that a WatchedPeer says, and is cheap to compare.
  struct Summary {
    PairId pair{};
    KeyId key;
    LinkId link{};
    std::uint64_t note_changes = 0;

    bool operator==(const Summary&) const = default;
  };
  struct Watched {
    Summary summary;
    std::string wireguard_key;
    bool wireguard_key_changed = false;
    std::string note;  ///< the client's
  };

  /// Returns whether the peer has changed.
  bool observe(Peer& peer);
  void follow_configuration();
  void describe(Peer& peer, v1::WatchedPeer& described);
  void set_note(Peer& peer, const std::string& note);
  [[nodiscard]] bool reports_tunnels() const { return use_.label() == wireguard_label; }

  Subscriptions& all_;
  Caller caller_;
  KeyUse use_;
  std::string name_;
  std::map<std::string, Watched> watched_;
  std::set<std::string> changed_;
  std::set<std::string> removed_;
};

/// Tells each Subscription what happens to the peers, and each peer of the notes that are for it.
class Subscriptions {
 public:
  Subscriptions(Io& io, Peers& peers, const Access& access)
      : io_(io), peers_(peers), access_(access) {}

  /// Call it for each peer that was woken. Returns whether some subscription has news of the peer.
  bool observe(Peer& peer);
  /// Call it whenever peers or access rules may have come or gone.
  void follow_configuration();
  [[nodiscard]] const TunnelReports& tunnels() const { return tunnels_; }

 private:
  friend class Subscription;

  void pass_notes_to(Peer& peer) const;

  Io& io_;
  Peers& peers_;
  const Access& access_;
  std::list<Subscription*> open_;  // WireGuard's first, and otherwise the oldest first
  TunnelReports tunnels_;
};

}  // namespace treekey
