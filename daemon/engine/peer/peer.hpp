#pragma once

#include "daemon/engine/peer/clone_detector.hpp"
#include "daemon/engine/peer/connector.hpp"
#include "daemon/engine/peer/credential_changes.hpp"
#include "daemon/engine/peer/health.hpp"
#include "daemon/engine/peer/joining.hpp"
#include "daemon/engine/peer/key_supply.hpp"
#include "daemon/engine/peer/note_exchange.hpp"

namespace treekey {

/// A peer's table, and the credentials that follow from it and from the peer's state file.
struct PeerSetup {
  PeerConfig config;
  Credentials credentials;
};

/// One configured peer. It decides which of the peer's links counts, and passes their events and
/// its timers on to its parts:
///
///     Rotation           when to replace the current key
///     Connector          when to dial, or to ask the peer to dial
///     KeySupply          how many one-time keys to make, and which order gets them
///     CloneDetector      which daemon gets the link, if two have the peer's identity
///     CredentialChanges  how the pair moves to a new identity or PSK
///     Joining            how the pair gets from an invitation to its real credentials
///     NoteExchange       when the clients' notes are sent, and which of the peer's count
///     Health             what the log and status say
class Peer {
 public:
  Peer(Io& io, Random& random, Store& store, Identities& identities, PeerSetup setup,
       StoredPair stored);
  Peer(const Peer&) = delete;
  Peer& operator=(const Peer&) = delete;

  /// Applies a change of configuration that leaves the keys valid.
  void reconfigure(PeerSetup setup);
  /// See CredentialChanges. Call it after reconfigure().
  void own_identity_changed(bool switched, Time when);
  /// Continues from the Peer that this object replaces after `error`, a failed write.
  void inherit_counters(const Peer& earlier, const LinkError& error);

  /// See the functions of the same names in Engine. advance() and flush() must follow.
  void link_opened(LinkId id, Handshake handshake);
  ByteView link_received(LinkId id, ByteView bytes);
  void link_closed(LinkId id, const LinkError& error);
  void dial_failed(const LinkError& error);

  /// Returns a sequence number. The rotation is done when the current key's sequence is higher.
  std::uint64_t request_rotation();
  std::shared_ptr<Order> place_order(KeyUse use, std::size_t count);
  void renew_psk() { changes_.renew_psk(io_.now()); }
  [[nodiscard]] bool has_renewed_psk() const { return changes_.has_renewed_psk(); }

  /// Starts whatever is due. Call it after any event, and at next_deadline().
  void advance();
  [[nodiscard]] Time next_deadline() const { return timers_.earliest(); }
  /// Sends what the links have queued, and returns the links that have closed. Call it only after
  /// the store has committed.
  std::vector<LinkId> flush();
  /// Ends every link and dial without sending anything more, and returns the links.
  std::vector<LinkId> disconnect(const LinkError& error);

  /// Whether the current key has come, gone or been replaced since the last call.
  bool take_current_key_change();
  [[nodiscard]] const PeerConfig& config() const { return config_; }
  [[nodiscard]] Credentials& credentials() { return credentials_; }
  /// Whether a host with this identity may have a link as this peer.
  [[nodiscard]] bool accepts(const PublicKey& key) const;
  /// The key that this host presents to this peer: its own, or a temporary one while it joins.
  [[nodiscard]] PublicKey key_to_present() const;
  /// Leaves the peer fit only for inherit_counters() and destruction.
  PeerSetup take_setup() { return {std::move(config_), std::move(credentials_)}; }
  [[nodiscard]] KeyRing& ring() { return ring_; }
  [[nodiscard]] NoteExchange& notes() { return notes_; }
  /// The active link, or null unless the peer is up.
  [[nodiscard]] const Link* working_link() const {
    return health_.is_up() ? links_.active() : nullptr;
  }
  [[nodiscard]] const Health& health() const { return health_; }
  [[nodiscard]] v1::PeerReport report() const;

 private:
  /// Handles the queued events of every link, and the events which that causes.
  void handle_link_events();
  void on(Link& link, const link_event::HelloReceived& event);
  void on(Link& link, const link_event::Selected& event);
  void on(Link& link, const link_event::KeyAgreed& event);
  void on(Link& link, const link_event::AgreementFailed& event);
  void on(Link& link, link_event::AssignEnded event);
  void on(Link& link, const link_event::RedialRequested& event);
  void on(Link& /*link*/, link_event::NotesReceived event) {
    notes_.received(std::move(event.notes));
  }
  void on(Link& link, const link_event::InviterGreeted& event) { joining_.on(link, event); }
  void on(Link& link, const link_event::JoinRequested& event) { joining_.on(link, event); }
  void on(Link& link, const link_event::JoinAnswered& event) { joining_.on(link, event); }
  /// The events of a change of credentials.
  template <typename Event>
  void on(Link& link, const Event& event) {
    changes_.on(link, event, io_.now());
  }
  void on(Link& link, const link_event::DisplacedByClone& event);
  void on(Link& link, const link_event::Closed& event);
  void on_timer(Timer timer, Time now);

  void close_links_of_other_instances(Link& link, const Greeting& theirs);
  void adopt_current_key(const Link& link, const link_event::KeyAgreed& event);
  void note_all_links_down(Time now);
  void restart_sequences_if_used_up();

  Io& io_;
  Identities& identities_;
  PeerConfig config_;
  Credentials credentials_;
  KeyRing ring_;
  LinkContext context_;
  PathEstimate path_;  // a copy from the link that is or was last active
  Timers timers_;
  LinkSet links_;

  Rotation rotation_;
  Connector connector_;
  KeySupply supply_;
  CloneDetector clone_detector_;
  Health health_;
  StateWrites state_writes_;
  CredentialChanges changes_;
  Joining joining_;
  NoteExchange notes_;

  std::uint64_t instance_id_;  // lets the peer's CloneDetector tell this daemon from its clones
  KeyId last_current_key_;     // for take_current_key_change()
  bool has_advanced_ = false;
};

}  // namespace treekey
