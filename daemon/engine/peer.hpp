#pragma once

#include <list>

#include "common/util/log.hpp"
#include "daemon/engine/backoff.hpp"
#include "daemon/engine/copies.hpp"
#include "daemon/engine/link.hpp"

namespace treekey {

/// Everything about one peer: which link counts, when to get a new one, and how many one-time keys
/// to make. Each link agrees exactly one current key, so a rotation is just a new link.
class Peer final : private Link::Owner {
 public:
  Peer(Io& io, Random& random, Store& store, PeerConfig config, Role role, StoredPeer stored);
  Peer(const Peer&) = delete;
  Peer& operator=(const Peer&) = delete;

  /// For a change that leaves the keys valid.
  void reconfigure(PeerConfig config);

  void link_opened(LinkId id, Handshake handshake);
  ByteView link_received(LinkId id, ByteView bytes);
  void link_closed(LinkId id, const Trouble& trouble);
  void dial_failed(const Trouble& trouble);
  /// Takes over the counters and the log's limit from an object that `trouble` has ended.
  void succeed(const Peer& earlier, const Trouble& trouble);

  /// Starts whatever is due. Call it after any event, and as time passes.
  void advance();
  /// Unless an event comes, neither advance() nor the ring's expiry has work before this.
  [[nodiscard]] Time due() const;
  /// Sends what the links have queued, and returns the links that have closed. Call it after the
  /// store has committed.
  std::vector<LinkId> flush();
  /// Ends every link and dial, sending nothing more, and returns the links.
  std::vector<LinkId> disconnect(const Trouble& trouble);

  /// The rotation is done when the current key's sequence is above the result.
  std::uint64_t rotate();
  void place(const std::shared_ptr<Order>& order) { orders_.push_back(order); }

  [[nodiscard]] const PeerConfig& config() const { return config_; }
  /// Leaves the peer fit only to be destroyed.
  PeerConfig take_config() { return std::move(config_); }
  [[nodiscard]] KeyRing& ring() { return ring_; }
  [[nodiscard]] Role role() const { return role_; }
  [[nodiscard]] bool up() const { return up_; }
  [[nodiscard]] Time down_since() const { return down_since_; }
  [[nodiscard]] v1::PeerReport report() const;

 private:
  /// A new link is wanted in place of the active one.
  struct Wish {
    Time since;
    bool own = true;  ///< as opposed to the peer's
  };

  void greeted(Link& link, const Greeting& theirs) override;
  void selected(Link& link) override;
  void agreed(Link& link, const Outcome& outcome) override;
  void asked_to_redial() override;
  void displaced(Link& link) override;
  void ended(Link& link, const std::optional<Trouble>& trouble) override;

  /// Logs a new cause, and keeps it for status until a link next gives a key.
  void note(const Trouble& trouble);
  /// Returns whether the link may go on. It is closed otherwise.
  bool admit_copy(Link& link, const Greeting& theirs);
  void note_shared_identity(std::string_view text);
  void renumber_if_used_up();
  Link* find(LinkId id);
  [[nodiscard]] bool link_pending() const;
  void got_current_key(const Link& link, const Outcome& outcome);
  [[nodiscard]] bool can_dial() const { return !config_.addresses.empty(); }
  [[nodiscard]] Urgency urgency(Time now) const;
  void seek_link(Time now);
  void supply_keys(Time now);
  void cancel_dial();
  void go_down();

  Io& io_;
  Random& random_;
  PeerConfig config_;
  Role role_;
  KeyRing ring_;

  std::list<Link> links_;
  Link* active_ = nullptr;
  bool dialling_ = false;
  Backoff backoff_;
  std::optional<Wish> wish_;
  std::optional<Time> rotate_at_;

  Copies copies_;
  std::uint64_t run_;
  std::string_view shared_identity_;  // whose it is, in words
  Time shared_until_;

  std::vector<std::weak_ptr<Order>> orders_;
  Time pool_paused_until_;

  bool up_ = false;
  Time down_since_;
  Trouble trouble_;
  v1::PeerReport counters_;
  log::Limiter log_;
};

}  // namespace treekey
