#pragma once

#include "common/config/config.hpp"
#include "common/crypto/hash.hpp"

namespace treekey {

/// Recognises the PSKs that are plainly no secret: a placeholder such as all zeros, and a public
/// key, which looks just like a PSK and is easily pasted in its place. It cannot tell whether any
/// other PSK is random.
class WeakPskCheck {
 public:
  /// Knows the public keys of the peers, and this host's own if the identity is loaded.
  explicit WeakPskCheck(const Config& config);

  /// `owner` follows "the public key of".
  void add_public_key(const PublicKey& key, std::string owner);
  /// Completes "the PSK is". Empty for a PSK with no known weakness, and for none at all.
  [[nodiscard]] std::optional<std::string> weakness_of(const Psk& psk) const;

 private:
  std::map<Digest, std::string> owners_;  // by hash, so that a search's time shows nothing of a PSK
};

}  // namespace treekey
