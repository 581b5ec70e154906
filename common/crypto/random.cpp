#include "common/crypto/random.hpp"

#include <openssl/evp.h>
#include <openssl/rand.h>

#include <algorithm>
#include <boost/endian/conversion.hpp>
#include <cassert>

#include "common/crypto/hash.hpp"
#include "common/crypto/openssl.hpp"

namespace treekey {

using openssl::check;

ByteView Random::public_bytes(std::size_t count) {
  assert(count <= largest_view);
  if (buffer_.size() - used_ < count) {
    buffer_.erase(buffer_.begin(), buffer_.begin() + static_cast<std::ptrdiff_t>(used_));
    const std::size_t unused = buffer_.size();
    buffer_.resize(largest_view);
    fill_public(ByteSpan(buffer_).subspan(unused));
    used_ = 0;
  }
  used_ += count;
  return ByteView(buffer_).subspan(used_ - count, count);
}

std::uint64_t Random::below(std::uint64_t bound) {
  assert(bound > 0);
  const std::uint64_t excess = -bound % bound;  // 2^64 mod bound
  for (;;) {
    const std::uint64_t value = boost::endian::load_little_u64(public_bytes(8).data());
    if (value >= excess) return value % bound;
  }
}

void SystemRandom::fill_secret(ByteSpan output) {
  check(RAND_priv_bytes_ex(nullptr, output.data(), output.size(), 0), "draw random bytes");
}

void SystemRandom::fill_public(ByteSpan output) {
  check(RAND_bytes_ex(nullptr, output.data(), output.size(), 0), "draw random bytes");
}

struct SeededRandom::Cipher {
  openssl::Handle<EVP_CIPHER_CTX, EVP_CIPHER_CTX_free> context{
      check(EVP_CIPHER_CTX_new(), "set up AES")};
};

SeededRandom::SeededRandom(std::uint64_t seed, std::uint64_t stream)
    : cipher_(std::make_unique<Cipher>()) {
  std::array<std::uint8_t, 16> name{};
  boost::endian::store_big_u64(name.data(), seed);
  boost::endian::store_big_u64(name.data() + 8, stream);
  const Digest key_and_counter = sha256(name);
  check(EVP_EncryptInit_ex2(cipher_->context.get(), EVP_aes_128_ctr(), key_and_counter.data(),
                            key_and_counter.data() + 16, nullptr),
        "set up AES");
}

SeededRandom::~SeededRandom() = default;

void SeededRandom::fill_secret(ByteSpan output) {
  std::ranges::fill(output, 0);
  int written = 0;
  check(EVP_EncryptUpdate(cipher_->context.get(), output.data(), &written, output.data(),
                          static_cast<int>(output.size())),
        "run AES");
}

}  // namespace treekey
