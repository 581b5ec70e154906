#pragma once

#include <array>
#include <string>

#include "common/crypto/random.hpp"
#include "treekey/secret.hpp"

namespace treekey {

using Signature = std::array<std::uint8_t, 64>;

/// An Ed25519 public key. The host whose key is lower, byte by byte, leads.
struct PublicKey {
  std::array<std::uint8_t, 32> bytes{};

  /// From base64. The error completes a sentence that starts with the value's name.
  static PublicKey parse(std::string_view text);

  /// All zeros stands for no key, as of a peer that is invited and has not joined.
  [[nodiscard]] bool exists() const { return *this != PublicKey(); }
  [[nodiscard]] bool has_signed(ByteView message, ByteView signature) const;

  auto operator<=>(const PublicKey&) const = default;
};

/// Base64.
std::string to_string(const PublicKey& key);

/// A host's Ed25519 key pair.
class Identity {
 public:
  static constexpr std::size_t private_key_size = 32;

  /// From the 32 bytes of RFC 8032.
  explicit Identity(Secret private_key);
  static Identity generate(Random& random);
  /// From unencrypted PKCS#8.
  static Identity from_pem(std::string_view text);

  [[nodiscard]] Secret to_pem() const;
  [[nodiscard]] Signature sign(ByteView message) const;
  [[nodiscard]] const PublicKey& public_key() const { return public_key_; }
  [[nodiscard]] const Secret& private_key() const { return private_key_; }

 private:
  Secret private_key_;
  PublicKey public_key_;
};

}  // namespace treekey
