#pragma once

#include <optional>

#include "common/config/config.hpp"
#include "common/protocol/key_schedule.hpp"

namespace treekey {

/// What is kept of a value that must be recognised and no longer used.
inline PublicKey for_comparing(const PublicKey& key) { return key; }
inline Psk for_comparing(const Psk& psk) { return psk.without_secret(); }

/// One credential of a pair, which is the peer's public key or the PSK, as it moves from value to
/// value. For example, with K1 configured, a peer that announces K2 and then switches gives:
///
///     configured  in_use  next
///     K1          K1
///     K1          K1      K2
///     K1          K2              the configuration is outdated until it names K2
template <typename Value>
struct Succession {
  Value configured;
  Value in_use;
  std::optional<Value> next;
  /// `next` comes from the configuration, and not from the peer.
  bool next_is_declared = false;
  /// A declared next value that has come into use. For as long as the configuration still names it,
  /// this keeps it from counting as the next value again.
  std::optional<Value> spent;

  /// Brings this in line with the configuration. Returns false if `present` is a value that this
  /// has not grown from and does not use, in which case it takes over.
  bool reconfigure(const Value& present, const std::optional<Value>& declared) {
    const bool is_retired = in_use != configured && (present == configured || present == spent);
    const bool continues = present == in_use || is_retired;
    if (present == in_use || !continues) in_use = present;
    if (next_is_declared || !continues) next.reset();
    configured = for_comparing(present);

    const bool is_spent = declared && (declared == in_use || declared == spent);
    spent = is_spent ? std::optional(for_comparing(*declared)) : std::nullopt;
    next_is_declared = declared && !is_spent;
    if (next_is_declared) next = declared;
    return continues;
  }

  /// If `value` is the next value, puts that in use and drops the old value.
  void move_on_to(const Value& value) {
    if (value != next) return;
    if (std::exchange(next_is_declared, false)) spent = for_comparing(value);
    in_use = std::exchange(next, std::nullopt).value();
  }

  [[nodiscard]] bool accepts(const Value& value) const { return value == in_use || value == next; }
  /// Whether putting `value` in the configuration would keep the pair's keys.
  [[nodiscard]] bool knows(const Value& value) const {
    return accepts(value) || value == configured || (value == spent && in_use != configured);
  }
  [[nodiscard]] bool has_learnt_next() const { return next && !next_is_declared; }
  /// Whether the configuration names a retired value.
  [[nodiscard]] bool is_outdated() const {
    return configured != in_use || (spent && spent != in_use);
  }
};

/// The temporary credentials of an invitation. They last until the real ones have made a link.
struct OpenInvitation {
  PublicKey inviter_key;
  PublicKey temporary_key;
  Psk temporary_psk;
  /// The private part of `temporary_key`, which only the joiner has.
  std::shared_ptr<const Identity> temporary_identity;
  WallTime expires;  ///< only on the inviter

  [[nodiscard]] bool is_on_joiner() const { return temporary_identity != nullptr; }
};

/// The credentials that this host holds for one peer: the configured ones, and what changes have
/// made of them.
///
/// A pair that comes from an invitation has no configured values, and gets the real ones in steps:
///
///                        the inviter holds                 the joiner holds
///     at first           open_invitation                   open_invitation, key
///     once bound         open_invitation, key, psk         open_invitation, key, psk
///     once finished      key, psk                          key, psk
struct PairState {
  static PairState of_inviter(const InvitationKeys& keys, const PublicKey& own_key,
                              WallTime expires);
  static PairState of_joiner(const InvitationKeys& keys, const PublicKey& inviter_key);

  Succession<PublicKey> key;
  Succession<Psk> psk;
  /// This host's next public key, as the peer has last confirmed that it has stored it.
  std::optional<PublicKey> acknowledged;
  /// This host has asked for a new PSK, and has not derived it yet.
  bool renewing_psk = false;
  /// The ID of the invitation that the pair comes from, for as long as the peer's table names it.
  std::string invitation;
  std::optional<OpenInvitation> open_invitation;

  /// Brings this in line with a peer's table, whose PSKs are loaded.
  void reconfigure(const PeerConfig& config);

  /// Whether the configuration names a retired value, which would count again if this were lost.
  [[nodiscard]] bool is_outdated() const {
    return invitation.empty() && (key.is_outdated() || psk.is_outdated());
  }
  /// Whether the peer's table names an invitation of which nothing is known.
  [[nodiscard]] bool is_lost() const {
    return !invitation.empty() && !open_invitation && !key.in_use.exists();
  }
  /// Whether the invitation is open, and this host has stored the pair's real credentials. The
  /// joiner does so a moment after the inviter has bound the invitation.
  [[nodiscard]] bool is_bound() const { return open_invitation && psk.in_use.exists(); }
};

}  // namespace treekey
