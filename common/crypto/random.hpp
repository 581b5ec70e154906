#pragma once

#include <array>
#include <memory>
#include <vector>

#include "common/crypto/wipe.hpp"

namespace treekey {

/// Uniform bytes that the peer will see. Not for use by two threads at once.
class PublicRandom {
 public:
  static constexpr std::size_t largest_view = 16384;

  PublicRandom() = default;
  PublicRandom(const PublicRandom&) = delete;
  PublicRandom& operator=(const PublicRandom&) = delete;
  virtual ~PublicRandom() = default;

  /// The next bytes, valid until the next call on any generator of this thread.
  virtual ByteView public_bytes(std::size_t count) = 0;
};

/// A cryptographic generator.
class Random : public PublicRandom {
 public:
  /// Bytes for a secret. No copy of them stays behind.
  virtual void fill_secret(ByteSpan output) = 0;
  ByteView public_bytes(std::size_t count) final;
  /// A public number below `bound`, for jitter and for schedules in tests.
  std::uint64_t below(std::uint64_t bound);

 protected:
  virtual void fill_public(ByteSpan output) = 0;

 private:
  std::vector<std::uint8_t> buffer_;
  std::size_t used_ = 0;
};

class Keystream;

using Seed = std::array<std::uint8_t, 16>;

/// The keystream of AES-128-CTR with a seed as its key and a counter from zero, so that two hosts
/// draw the same bytes.
class SeedStream final : public PublicRandom {
 public:
  explicit SeedStream(const Seed& seed);
  ~SeedStream() override;
  ByteView public_bytes(std::size_t count) override;

 private:
  std::unique_ptr<Keystream> keystream_;
};

/// Secrets come from OpenSSL's private generator. Public bytes, of which an agreement takes
/// hundreds of times more, are AES-128-CTR under a key from that generator. It holds bytes that
/// are yet to be used, so only one side of a fork may go on with it.
class SystemRandom final : public Random {
 public:
  SystemRandom();
  ~SystemRandom() override;
  void fill_secret(ByteSpan output) override;

 private:
  void fill_public(ByteSpan output) override;

  WipedVector<std::uint8_t> reserve_;  // a call to OpenSSL costs far more than a machine's bytes
  std::unique_ptr<Keystream> keystream_;
};

/// A repeatable AES-CTR stream for experiments and tests. Each (seed, stream) pair is independent.
class SeededRandom final : public Random {
 public:
  explicit SeededRandom(std::uint64_t seed, std::uint64_t stream = 0);
  ~SeededRandom() override;
  void fill_secret(ByteSpan output) override;

 private:
  void fill_public(ByteSpan output) override { fill_secret(output); }

  std::unique_ptr<Keystream> keystream_;
};

}  // namespace treekey
