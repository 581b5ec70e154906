#include "common/config/pair_state.hpp"

namespace treekey {

PairState PairState::of_inviter(const InvitationKeys& keys, const PublicKey& own_key,
                                WallTime expires) {
  return {.invitation = keys.id,
          .open_invitation = OpenInvitation{.inviter_key = own_key,
                                            .temporary_key = keys.identity->public_key(),
                                            .temporary_psk = keys.psk,
                                            .expires = expires}};
}

PairState PairState::of_joiner(const InvitationKeys& keys, const PublicKey& inviter_key) {
  return {.key = {.in_use = inviter_key},
          .invitation = keys.id,
          .open_invitation = OpenInvitation{.inviter_key = inviter_key,
                                            .temporary_key = keys.identity->public_key(),
                                            .temporary_psk = keys.psk,
                                            .temporary_identity = keys.identity}};
}

// The public key and the PSK go their own ways, so that replacing one by hand does not bring back a
// retired value of the other. For the same reason a pair that has joined keeps its PSK when a
// public key takes the place of its invitation.
void PairState::reconfigure(const PeerConfig& config) {
  if (config.invitation != invitation) {
    if (!config.invitation.empty() || open_invitation) *this = {};
    invitation = config.invitation;
  }
  if (open_invitation || is_lost()) return;
  const bool same_key = key.reconfigure(config.public_key, config.next_public_key);
  const bool same_psk = psk.reconfigure(config.psk, config.next_psk);
  if (!same_key) acknowledged.reset();
  if (!same_psk) renewing_psk = false;
}

}  // namespace treekey
