#pragma once

#include <optional>
#include <string>

#include "common/crypto/hash.hpp"
#include "common/crypto/identity.hpp"
#include "common/crypto/key_id.hpp"
#include "common/crypto/psk.hpp"
#include "common/tpm/settings.hpp"
#include "treekey/secret.hpp"

/// TLS secret and PSK → link key; link key and equalized secret → root; root → everything that a
/// client sees. docs/reference/protocol.md has each derivation and its test vectors.
namespace treekey {

enum class KeyKind : std::uint8_t { current = 1, one_time = 2 };

/// The label and length under which a key is delivered. It cannot be constructed invalid.
class KeyUse {
 public:
  static constexpr std::size_t max_label_size = 255;
  static constexpr unsigned min_bits = 64;
  static constexpr unsigned max_bits = 8192;
  static constexpr unsigned default_bits = 256;

  KeyUse() = default;
  KeyUse(std::string label, std::uint64_t bits);

  [[nodiscard]] const std::string& label() const { return label_; }
  [[nodiscard]] unsigned bits() const { return bits_; }

 private:
  std::string label_;
  unsigned bits_ = default_bits;
};

/// What one agreement leaves on both hosts.
class Root {
 public:
  static constexpr std::size_t size = 32;

  explicit Root(Secret secret);

  [[nodiscard]] KeyId id() const;
  [[nodiscard]] Digest confirmation(Role sender) const;
  [[nodiscard]] Secret key(const KeyUse& use) const;
  /// For the key store.
  [[nodiscard]] const Secret& secret() const { return secret_; }

 private:
  Secret secret_;
};

/// Stands for a link's TLS secret in a signature, so that the secret itself can be erased at once.
Digest channel_binding(ByteView tls_secret);

/// A host's next identity, as it tells one peer of it.
struct Announcement {
  PublicKey sender;
  std::optional<PublicKey> next;  ///< empty to withdraw the one that was announced
  PublicKey recipient;

  /// What the next key signs.
  [[nodiscard]] std::string signed_text(const Digest& channel) const;
};

/// What one end of a link has shown in its TLS handshake and its Hello.
struct LinkEnd {
  PublicKey key;
  std::optional<Digest> next_proof;
};

/// What an inviter and a joiner both derive from the secret of a token.
struct InvitationKeys {
  static constexpr std::size_t id_size = 8;

  InvitationKeys(ByteView secret, const PublicKey& inviter);

  std::string id;                            ///< in hex; it is no secret
  std::shared_ptr<const Identity> identity;  ///< the joiner's temporary identity
  Psk psk;                                   ///< the temporary PSK
};

/// The secrets of one link.
class LinkKeys {
 public:
  /// `psk` is empty where there is none.
  LinkKeys(ByteView tls_secret, ByteView psk);

  /// Shows that the sender has the same PSK, or the same lack of one.
  [[nodiscard]] Digest proof(Role sender) const;
  /// Stands for `weights` after `batches` batches of an agreement, without revealing them.
  [[nodiscard]] Tag tag(Role sender, std::uint64_t agreement, std::uint64_t batches,
                        std::span<const std::int8_t> weights) const;
  [[nodiscard]] Root root(const Secret& equalized, const Settings& settings,
                          std::uint64_t agreement, KeyKind kind) const;

  /// `count` is the number of the sender's earlier announcements on this link.
  [[nodiscard]] Digest announce_mac(Role sender, std::uint64_t count,
                                    const Announcement& announcement, ByteView signature) const;
  [[nodiscard]] Digest renew_mac(Role sender, const LinkEnd& leader, const LinkEnd& follower) const;
  [[nodiscard]] Digest answer_mac(Role sender, const Digest& request_mac,
                                  std::uint32_t result) const;
  [[nodiscard]] Psk next_psk(const PublicKey& leader, const PublicKey& follower) const;
  /// On a joining link: the first PSK of the pair with these real keys.
  [[nodiscard]] Psk pair_psk(const PublicKey& inviter, const PublicKey& joiner) const;

 private:
  Secret link_key_;
  Secret tag_key_;
};

}  // namespace treekey
