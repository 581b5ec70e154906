#pragma once

#include <memory>
#include <string>

#include "common/crypto/hash.hpp"
#include "treekey/secret.hpp"

namespace treekey {

/// A pre-shared key, or the lack of one. Copies share the secret, which is wiped with the last.
///
/// A PSK is recognised by its ID, which is a hash. So a host can erase a retired PSK and still tell
/// that the configuration names it.
class Psk {
 public:
  static constexpr std::size_t size = 32;

  /// No PSK. Its ID is all zeros.
  Psk() = default;
  explicit Psk(Secret secret);
  /// A PSK whose secret is not at hand.
  static Psk with_id(const Digest& id);

  /// The same PSK, fit only for comparing.
  [[nodiscard]] Psk without_secret() const;
  /// See WeakPskCheck.
  void mark_weak() { weak_ = true; }

  [[nodiscard]] const Digest& id() const { return id_; }
  [[nodiscard]] bool exists() const { return id_ != Digest(); }
  [[nodiscard]] bool is_weak() const { return weak_; }
  /// Only such a PSK makes a link post-quantum.
  [[nodiscard]] bool is_strong() const { return exists() && !weak_; }
  /// Empty if there is no PSK. The secret must be at hand.
  [[nodiscard]] ByteView bytes() const;

  bool operator==(const Psk& other) const { return id_ == other.id_; }

 private:
  std::shared_ptr<const Secret> secret_;
  Digest id_{};
  bool weak_ = false;
};

/// The start of the ID in hex, for the log and status. Empty if there is no PSK.
std::string short_id(const Psk& psk);

}  // namespace treekey
