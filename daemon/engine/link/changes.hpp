#pragma once

#include "daemon/engine/link/outbox.hpp"

namespace treekey {

/// The messages by which credentials change, on a selected or a joining link: Announce, RenewPsk
/// and their answers. This signs and checks them. What to ask and what to answer is for the peer
/// layer.
class Changes {
 public:
  /// What the messages are bound to.
  struct Ends {
    Digest channel;
    LinkEnd own;
    LinkEnd peer;
    bool peer_holds_next_key = false;  ///< as its Hello said
  };

  Changes(const LinkKeys& keys, Role role, const Ends& ends, Outbox& outbox);

  /// Tells the peer of this host's next identity, or with null that there is none. It does nothing
  /// if the peer knows that already, or still owes the answer to an earlier announcement.
  void announce(const Identity* next);
  /// Does nothing the second time, since a link gives only one PSK.
  void ask_for_new_psk();
  /// Answers the request of the latest event.
  void answer(ChangeResult result);
  [[nodiscard]] Psk next_psk() const;
  [[nodiscard]] Psk pair_psk(const PublicKey& inviter, const PublicKey& joiner) const {
    return keys_.pair_psk(inviter, joiner);
  }

  /// Checks the message, and returns its event. Throws ProtocolError.
  LinkEvent on_message(const v1::PeerMessage& message);

 private:
  link_event::Announced on_announce(const v1::Announce& announce);
  link_event::RenewalRequested on_renew_psk(const v1::RenewPsk& request);
  /// `request` is the MAC of the unanswered request, and is cleared.
  ChangeResult check_answer(const v1::ChangeAnswer& answer, std::optional<Digest>& request) const;
  [[nodiscard]] const LinkEnd& end_of(Role role) const;
  [[nodiscard]] Digest renew_mac(Role sender) const;

  const LinkKeys& keys_;
  Role role_;
  Ends ends_;
  Outbox& outbox_;

  std::uint64_t announcements_sent_ = 0;
  std::uint64_t announcements_received_ = 0;
  std::optional<PublicKey> announced_;  // the latest, or none
  bool peer_is_up_to_date_;             // the next key that it holds is announced_
  std::optional<Digest> unanswered_announce_;

  bool renewal_sent_ = false;
  bool renewal_received_ = false;
  std::optional<Digest> unanswered_renewal_;

  Digest request_to_answer_{};  // its MAC
  bool request_is_renewal_ = false;
};

}  // namespace treekey
