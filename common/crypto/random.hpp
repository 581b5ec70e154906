#pragma once

#include <openssl/evp.h>

#include <optional>
#include <vector>

#include "common/crypto/openssl.hpp"
#include "common/util/wipe.hpp"

namespace treekey {

/// A cryptographic generator. Not for use by two threads at once.
class Random {
 public:
  static constexpr std::size_t largest_view = 16384;

  Random() = default;
  Random(const Random&) = delete;
  Random& operator=(const Random&) = delete;
  virtual ~Random() = default;

  /// Bytes for a secret. No copy of them stays behind.
  virtual void fill_secret(ByteSpan output) = 0;
  /// Bytes that the peer will see. They are drawn in bulk, and valid until the next call.
  ByteView public_bytes(std::size_t count);
  /// A public number below `bound`, for jitter and for schedules in tests.
  std::uint64_t below(std::uint64_t bound);

 protected:
  virtual void fill_public(ByteSpan output) = 0;

 private:
  std::vector<std::uint8_t> buffer_;
  std::size_t used_ = 0;
};

/// AES-128-CTR's stream, from a key and then a big-endian counter.
class Keystream {
 public:
  explicit Keystream(std::span<const std::uint8_t, 32> key_and_counter);
  void fill(ByteSpan output);
  /// Starts loading OpenSSL's context into the processor's cache.
  void prefetch() const;

 private:
  openssl::Handle<EVP_CIPHER_CTX, EVP_CIPHER_CTX_free> context_;
  const void* counter_;  // where OpenSSL keeps it, or null; only a hint for prefetch()
};

/// Secrets come from OpenSSL's private generator. Public bytes, of which an agreement takes
/// hundreds of times more, are AES-128-CTR under a key from that generator. It holds bytes that
/// are yet to be used, so only one side of a fork may go on with it.
class SystemRandom final : public Random {
 public:
  void fill_secret(ByteSpan output) override;

 private:
  void fill_public(ByteSpan output) override;

  WipedVector<std::uint8_t> reserve_;  // a call to OpenSSL costs far more than a machine's bytes
  std::optional<Keystream> keystream_;
};

/// A repeatable AES-CTR stream for experiments and tests. Each (seed, stream) pair is independent.
class SeededRandom final : public Random {
 public:
  explicit SeededRandom(std::uint64_t seed, std::uint64_t stream = 0);
  void fill_secret(ByteSpan output) override;

 private:
  void fill_public(ByteSpan output) override { fill_secret(output); }

  Keystream keystream_;
};

}  // namespace treekey
