#include "common/tpm/equalization.hpp"

#include <openssl/bn.h>

#include <bit>
#include <cassert>
#include <cmath>

#include "common/crypto/hash.hpp"
#include "common/crypto/openssl.hpp"

namespace treekey {
namespace {

/// ⌊2²⁴·log₂ v⌋. For v ≤ 65,536 that is no power of two, the product is at least 2.9·10⁻⁶ from an
/// integer, far more than a double's error, so every host gets the same result.
std::uint64_t lg(std::uint64_t v) {
  return static_cast<std::uint64_t>(std::log2(static_cast<double>(v)) * (1 << 24));
}

/// T times the entropy of W, in units of 2⁻²⁴ bits.
std::uint64_t total_entropy(WeightView w, int l) {
  WipedVector<std::uint32_t> counts(2 * l + 1);
  for (const std::int8_t weight : w) ++counts[weight + l];
  std::uint64_t h = w.size() * lg(w.size());
  for (const std::uint64_t c : counts) h -= c * lg(c + static_cast<std::uint64_t>(c == 0));
  return h;
}

/// Σ (wⱼ+L)·(2L+1)ʲ as 32 little-endian bytes.
void encode_block(WeightView block, int l, BIGNUM* number, ByteSpan bytes) {
  constexpr std::size_t digits_in_word = sizeof(BN_ULONG);  // each digit is below 256
  const BN_ULONG radix = 2 * l + 1;
  BN_zero(number);
  for (std::size_t j = block.size(); j > 0;) {
    BN_ULONG word = 0;
    BN_ULONG scale = 1;
    for (std::size_t i = 0; i < digits_in_word && j > 0; ++i, scale *= radix) {
      word = word * radix + static_cast<BN_ULONG>(block[--j] + l);
    }
    openssl::check(BN_mul_word(number, scale), "multiply");
    openssl::check(BN_add_word(number, word), "add");
  }
  openssl::check(BN_bn2lebinpad(number, bytes.data(), static_cast<int>(bytes.size())), "encode");
}

}  // namespace

// The paper's counts F never differ by more than one, because only a least frequent value is ever
// counted. So F is held as the set of values that are ahead, which empties after every 2L+1
// weights. While it is empty, every value is in argmax F.
Weights equalize(WeightView w, int l) {
  const unsigned values = 2 * l + 1;
  Weights equalized(w.size());
  for (std::size_t first = 0; first < w.size(); first += values) {
    std::uint64_t low = 0;   // the values -L … -L+63
    std::uint64_t high = 0;  // the rest
    for (std::size_t i = first; i < w.size() && i < first + values; ++i) {
      const auto own = static_cast<unsigned>(w[i] + l);
      const std::uint64_t in_high = -static_cast<std::uint64_t>(own >> 6);
      const std::uint64_t ahead = ((low & ~in_high) | (high & in_high)) >> (own & 63) & 1;
      const auto in_argmax = -static_cast<unsigned>(ahead | static_cast<unsigned>(i == first));
      const auto run = static_cast<unsigned>(std::countr_one(low));
      const unsigned argmin = run + (run >> 6) * static_cast<unsigned>(std::countr_one(high));
      const unsigned value = (argmin & in_argmax) | (own & ~in_argmax);
      low |= std::uint64_t{(value >> 6) ^ 1} << (value & 63);
      high |= std::uint64_t{value >> 6} << (value & 63);
      equalized[i] = static_cast<std::int8_t>(static_cast<int>(value) - l);
    }
  }
  return equalized;
}

Weights drop_out(WeightView w, WeightView equalized, int l) {
  assert(!w.empty() && w.size() == equalized.size());
  const std::uint64_t h = total_entropy(w, l);
  const std::uint64_t cost = lg(2 * l + 1) * w.size();
  Weights kept(w.size());
  std::size_t count = 0;
  for (std::size_t i = 1; i <= w.size(); ++i) {
    kept[count] = equalized[i - 1];
    count += static_cast<std::size_t>(count * cost < i * h);
  }
  kept.resize(count);
  return kept;
}

Secret substitute(WeightView kept, int l) {
  constexpr std::size_t hash_size = sizeof(Digest);
  const std::size_t b = block_size(l);
  const openssl::Handle<BIGNUM, BN_clear_free> number(openssl::check(BN_new(), "allocate"));
  Secret secret(kept.size() / b * hash_size);
  for (std::size_t i = 0; i < kept.size() / b; ++i) {
    const auto block = secret.writable().subspan(i * hash_size).first<hash_size>();
    encode_block(kept.subspan(i * b, b), l, number.get(), block);
    sha256(block, block);
  }
  return secret;
}

Secret equalized_secret(WeightView w, int l) {
  return substitute(drop_out(w, equalize(w, l), l), l);
}

std::size_t block_size(int l) { return static_cast<std::size_t>(256 / std::log2(2 * l + 1)); }

}  // namespace treekey
