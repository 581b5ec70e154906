#include "common/tpm/equalization.hpp"

#include <gtest/gtest.h>
#include <openssl/bn.h>

#include "common/crypto/openssl.hpp"
#include "common/util/encoding.hpp"
#include "tests/support/vectors.hpp"

namespace treekey {
namespace {

using reference::narrow;
using reference::numbers;

TEST(Equalization, VectorsPass) {
  const auto cases = vectors::equalization();
  ASSERT_EQ(cases.size(), 9U);
  for (const vectors::Equalization& v : cases) {
    SCOPED_TRACE(v.name);
    const auto w = narrow(v.weights);
    EXPECT_EQ(numbers(equalize(w, v.l)), v.equalized);
    EXPECT_EQ(numbers(drop_out(w, narrow(v.equalized), v.l)), v.kept);
    EXPECT_EQ(to_hex(substitute(narrow(v.kept), v.l).bytes()), v.secret);
    EXPECT_EQ(to_hex(equalized_secret(w, v.l).bytes()), v.secret);
  }
}

TEST(Equalization, EqualsAlgorithmOneAtEveryBound) {
  SeededRandom random(4);
  for (int l = 1; l <= Settings::max_l; ++l) {
    const Weights w = draw_weights(Settings(3, l, 1, 333), random);
    EXPECT_EQ(numbers(equalize(w, l)), reference::equalize(numbers(w), l)) << l;
  }
}

TEST(Equalization, ABlockIsTheMostWeightsThatFit256Bits) {
  EXPECT_EQ(block_size(8), 62U);
  for (int l = 1; l <= Settings::max_l; ++l) {
    const openssl::Handle<BIGNUM, BN_free> power(BN_new());
    BN_one(power.get());
    for (std::size_t i = 0; i < block_size(l); ++i) BN_mul_word(power.get(), 2 * l + 1);
    EXPECT_LE(BN_num_bits(power.get()), 256) << l;
    BN_mul_word(power.get(), 2 * l + 1);
    EXPECT_GT(BN_num_bits(power.get()), 256) << l;
  }
}

TEST(Equalization, WeightsWithNoEntropyGiveAnEmptySecret) {
  EXPECT_TRUE(equalized_secret(Weights(65536, 8), 8).empty());
}

}  // namespace
}  // namespace treekey
