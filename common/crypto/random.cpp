#include "common/crypto/random.hpp"

#include <openssl/core_names.h>
#include <openssl/err.h>
#include <openssl/rand.h>

#include <algorithm>
#include <boost/endian/conversion.hpp>
#include <cassert>

#include "common/crypto/hash.hpp"
#include "common/util/prefetch.hpp"

namespace treekey {

using openssl::check;

namespace {

Digest name_of_stream(std::uint64_t seed, std::uint64_t stream) {
  std::array<std::uint8_t, 16> name{};
  boost::endian::store_big_u64(name.data(), seed);
  boost::endian::store_big_u64(name.data() + 8, stream);
  return sha256(name);
}

const void* address_of_counter(EVP_CIPHER_CTX* context) {
  void* counter = nullptr;
  std::array params{OSSL_PARAM_construct_octet_ptr(OSSL_CIPHER_PARAM_UPDATED_IV, &counter, 0),
                    OSSL_PARAM_construct_end()};
  if (EVP_CIPHER_CTX_get_params(context, params.data()) <= 0) ERR_clear_error();
  return counter;
}

}  // namespace

Keystream::Keystream(std::span<const std::uint8_t, 32> key_and_counter)
    : context_(check(EVP_CIPHER_CTX_new(), "set up AES")) {
  // Naming the cipher in the call would look it up anew for each agreement.
  static const openssl::Handle<EVP_CIPHER, EVP_CIPHER_free> aes(
      check(EVP_CIPHER_fetch(nullptr, "AES-128-CTR", nullptr), "load AES"));
  check(EVP_EncryptInit_ex2(context_.get(), aes.get(), key_and_counter.data(),
                            key_and_counter.data() + 16, nullptr),
        "set up AES");
  counter_ = address_of_counter(context_.get());
}

void Keystream::fill(ByteSpan output) {
  static constexpr std::array<std::uint8_t, Random::largest_view> zeros{};
  for (int written = 0; !output.empty(); output = output.subspan(written)) {
    check(EVP_EncryptUpdate(context_.get(), output.data(), &written, zeros.data(),
                            static_cast<int>(std::min(output.size(), zeros.size()))),
          "run AES");
  }
}

// The context points to a second allocation, which holds the counter and then the round keys. Both
// types are opaque, so these sizes are estimates. A wrong estimate costs only time.
void Keystream::prefetch() const {
  prefetch_memory(context_.get(), 3 * cache_line);
  if (counter_ != nullptr) prefetch_memory(counter_, 7 * cache_line, cache_line);
}

ByteView Random::public_bytes(std::size_t count) {
  assert(count <= largest_view);
  if (const std::size_t unused = buffer_.size() - used_; unused < count) {
    std::shift_left(buffer_.begin(), buffer_.end(), static_cast<std::ptrdiff_t>(used_));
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
  constexpr std::size_t reserve_size = 4096;
  if (reserve_.size() < output.size()) {
    reserve_.resize(std::max(output.size(), reserve_size));
    check(RAND_priv_bytes_ex(nullptr, reserve_.data(), reserve_.size(), 0), "draw random bytes");
  }
  const ByteSpan taken = ByteSpan(reserve_).last(output.size());
  std::ranges::copy(taken, output.begin());
  wipe(taken);
  reserve_.resize(reserve_.size() - output.size());
}

void SystemRandom::fill_public(ByteSpan output) {
  if (!keystream_) {
    Digest key_and_counter;
    fill_secret(key_and_counter);
    keystream_.emplace(key_and_counter);
    wipe(key_and_counter);
  }
  keystream_->fill(output);
}

SeededRandom::SeededRandom(std::uint64_t seed, std::uint64_t stream)
    : keystream_(name_of_stream(seed, stream)) {}

void SeededRandom::fill_secret(ByteSpan output) { keystream_.fill(output); }

}  // namespace treekey
