#pragma once

#include "daemon/engine/peer/state_writes.hpp"

namespace treekey {

/// Changes one pair's credentials with no outage, by the rules of "Changing credentials" in
/// docs/reference/protocol.md. Three changes can run at once:
///
///     this host's identity   announce it, and note whether the peer has stored it
///     the peer's identity    store what it announces, and drop the old key once it switches
///     the PSK                derive and store the next PSK, and drop the old one once both have it
///
/// A value is on the disk before the peer hears of it, and an old value goes only when the peer has
/// proved the next. So the hosts have one set of credentials in common, wherever either crashes.
class CredentialChanges {
 public:
  /// The other parts of the Peer that this acts on.
  struct Parts {
    const LinkContext& context;
    Credentials& credentials;
    StateWrites& writes;
    const Identities& identities;
    LinkSet& links;
    Health& health;
    Timers& timers;
  };

  explicit CredentialChanges(const Parts& parts) : parts_(parts) {}

  /// A reload has replaced the state that was `before`.
  void reconfigured(const PairState& before);
  /// This host has a new next identity, or none, or has switched. The peer is told at `when`.
  void own_identity_changed(bool switched, Time when);
  /// Starts to renew the PSK, or throws.
  void renew_psk(Time now);
  /// Whether a link has made its key under the renewed PSK. Throws if the renewal has failed.
  [[nodiscard]] bool has_renewed_psk() const;

  /// The peer has proved the link's credentials in its Hello. This may close the link.
  void hello_received(Link& link, Time now);
  void link_selected();
  void on(Link& link, const link_event::Announced& event, Time now);
  void on(Link& link, const link_event::AnnounceAnswered& event, Time now);
  void on(Link& link, const link_event::RenewalRequested& event, Time now);
  void on(Link& link, const link_event::RenewalAnswered& event, Time now);

  /// Sends what is due on the active link. Call it after any event.
  void advance(Link& active, Time now);
  /// Whether a change needs a new link in place of this one.
  [[nodiscard]] bool wants_rotation(const Link& active, Time now) const;

  void report(v1::PeerReport& report) const;

 private:
  [[nodiscard]] const PairState& state() const { return parts_.credentials.state(); }
  [[nodiscard]] const std::string& name() const { return parts_.context.config.name; }
  [[nodiscard]] bool accepts(const Link& link) const;
  [[nodiscard]] bool is_fresh(const Link& link) const { return link.opened_at() > renew_after_; }

  void announce(Link& active, Time now);
  ChangeResult store_next_key(const Link& link, const std::optional<PublicKey>& key, Time now);
  void ask_for_new_psk(Link& active, Time now);
  ChangeResult store_next_psk(Link& link, Time now);
  void retry_dropping_old_psk(Time now);
  void give_up_renewal(const std::string& cause, Time now);
  void note_acknowledged(const std::optional<PublicKey>& key, Time now);
  void note_refusal(std::string cause, Time now);

  ChangeResult store(PairState changed, Time now);

  Parts parts_;
  Time renew_after_ = Time::min();  // only a link that opens later may give the new PSK
  bool needs_new_link_ = false;     // to prove a next PSK, or to have a next key announced again
  std::string refusal_;             // why the peer has not stored this host's next identity
  std::string renewal_failure_;     // until the next renewal
};

}  // namespace treekey
