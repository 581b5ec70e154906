#pragma once

#include "common/config/pair_state.hpp"
#include "common/protocol/hello.hpp"

namespace treekey {

/// A link's keys, under whichever PSK the link uses. While a PSK changes, this host's Hello offers
/// two, and the peer's Hello decides between them. No PSK's secret is kept here, so that a link
/// does not keep a retired PSK in memory.
class PskChoice {
 public:
  PskChoice(ByteView tls_secret, const Succession<Psk>& offered)
      : chosen_(tls_secret, offered.in_use), channel_(channel_binding(tls_secret)) {
    if (offered.next) next_.emplace(tls_secret, *offered.next);
  }

  void decide(const v1::Hello& theirs, Role own_role) {
    if (next_ && chooses_next_psk(theirs, chosen_.keys, next_->keys, own_role)) {
      chosen_ = std::move(*next_);
    }
    next_.reset();
  }

  /// Until decide(), these two are for the present PSK.
  [[nodiscard]] const LinkKeys& keys() const { return chosen_.keys; }
  [[nodiscard]] const Psk& psk() const { return chosen_.psk; }
  [[nodiscard]] const Digest& channel() const { return channel_; }
  /// For this host's Hello.
  [[nodiscard]] std::optional<Digest> next_proof(Role own_role) const {
    return next_ ? std::optional(next_->keys.proof(own_role)) : std::nullopt;
  }
  /// Whether the link has a PSK that makes it post-quantum, or may still get one.
  [[nodiscard]] bool may_be_strong() const {
    return chosen_.psk.is_strong() || (next_ && next_->psk.is_strong());
  }

 private:
  struct Candidate {
    Candidate(ByteView tls_secret, const Psk& offered)
        : keys(tls_secret, offered.bytes()), psk(offered.without_secret()) {}

    LinkKeys keys;
    Psk psk;
  };

  Candidate chosen_;
  std::optional<Candidate> next_;
  Digest channel_;
};

}  // namespace treekey
