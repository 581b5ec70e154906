#pragma once

#include <memory>
#include <vector>

#include "common/util/bytes.hpp"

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

/// OpenSSL's generators, seeded by the operating system.
class SystemRandom final : public Random {
 public:
  void fill_secret(ByteSpan output) override;

 private:
  void fill_public(ByteSpan output) override;
};

/// A repeatable AES-CTR stream for experiments and tests. Each (seed, stream) pair is independent.
class SeededRandom final : public Random {
 public:
  explicit SeededRandom(std::uint64_t seed, std::uint64_t stream = 0);
  ~SeededRandom() override;
  void fill_secret(ByteSpan output) override;

 private:
  void fill_public(ByteSpan output) override { fill_secret(output); }

  struct Cipher;
  std::unique_ptr<Cipher> cipher_;
};

}  // namespace treekey
