#pragma once

#include "daemon/engine/peer/connector.hpp"
#include "daemon/engine/peer/state_writes.hpp"

namespace treekey {

/// Takes a pair from an invitation's temporary credentials to its real ones, by the rules of
/// "Joining by invitation" in docs/reference/protocol.md. It does nothing for any other pair.
///
///     the joiner                              the inviter
///     on(InviterGreeted)   announces  ──►     on(JoinRequested)   binds the invitation
///     on(JoinAnswered)     stores the PSK ◄──
///     hello_received()          the first real link             hello_received()
class Joining {
 public:
  /// The other parts of the Peer that this acts on.
  struct Parts {
    Io& io;
    const LinkContext& context;
    const Credentials& credentials;
    StateWrites& writes;
    const Identities& identities;
    LinkSet& links;
    Connector& connector;
    Health& health;
  };

  explicit Joining(const Parts& parts) : parts_(parts) {}

  /// Whether `key` is the temporary key of this host's invitation, and may still make a link.
  [[nodiscard]] bool admits(const PublicKey& key) const;
  /// The identity that this host must present to the peer in place of its own, or null.
  [[nodiscard]] std::shared_ptr<const Identity> temporary_identity() const;
  /// Until the join is finished, only the joiner dials.
  [[nodiscard]] bool lets_this_host_dial() const { return !is_inviter(); }

  void on(Link& link, const link_event::InviterGreeted& event);
  void on(Link& link, const link_event::JoinRequested& event);
  void on(Link& link, const link_event::JoinAnswered& event);
  /// The peer has proved its real credentials in a Hello.
  void hello_received(const Link& link);
  /// A link has ended in `error`. If that is a refusal of the token, this notes it. Returns the
  /// error to show.
  LinkError note_link_error(const LinkError& error);
  /// After a reload a joiner tries again at once, since the cause of a refusal may be gone.
  void reconfigured();

  void report(v1::PeerReport& report) const;

 private:
  [[nodiscard]] const PairState& state() const { return parts_.credentials.state(); }
  [[nodiscard]] const std::string& name() const { return parts_.context.config.name; }
  [[nodiscard]] bool is_inviter() const;
  [[nodiscard]] bool is_joiner() const;
  /// On the inviter: why the token no longer works. Empty if it does.
  [[nodiscard]] std::string_view why_unusable() const;
  ChangeResult bind(Link& link, const PublicKey& joiner_key);
  void finish(const Link& link);
  LinkError note_refusal(ChangeResult result);

  Parts parts_;
  std::string refusal_;  // on the joiner, once the inviter has refused the token
};

}  // namespace treekey
