#include <gtest/gtest.h>
#include <mpfr.h>

#include <algorithm>
#include <cmath>
#include <fstream>
#include <numbers>

#include "common/crypto/hash.hpp"
#include "common/crypto/random.hpp"
#include "common/util/encoding.hpp"
#include "lab/input/parse.hpp"
#include "lab/nist/assessment.hpp"
#include "lab/nist/spectrum.hpp"

namespace treekey::lab::nist {
namespace {

using Bytes = std::vector<std::uint8_t>;

/// The first million bits of e or π, with the integer part.
Bytes expansion(std::string_view constant) {
  constexpr int bits = 1'000'000;
  mpfr_t x;
  mpfr_init2(x, bits);
  if (constant == "pi") {
    mpfr_const_pi(x, MPFR_RNDZ);
  } else {
    mpfr_set_ui(x, 1, MPFR_RNDZ);
    mpfr_exp(x, x, MPFR_RNDZ);
  }
  mpz_t digits;
  mpz_init(digits);
  mpfr_get_z_2exp(digits, x);
  Bytes bytes(bits / 8);
  mpz_export(bytes.data(), nullptr, 1, 1, 0, 0, digits);
  mpz_clear(digits);
  mpfr_clear(x);
  mpfr_free_cache();
  return bytes;
}

const Outcome& outcome(const Assessment& assessment, std::string_view name) {
  const auto& outcomes = assessment.outcomes;
  return outcomes.at(std::ranges::find(outcomes, name, &Outcome::name) - outcomes.begin());
}

void expect_reference_values(std::string_view constant, std::string_view digest) {
  const Bytes bytes = expansion(constant);
  ASSERT_EQ(to_hex(sha256(bytes)), digest);
  const Assessment assessment = assess(parse_bits(bytes, BitFormat::detect).bits, 0, 0, 1);
  std::ifstream table("tests/data/sp800-22.tsv");
  std::string data;
  std::string test;
  std::getline(table, data);
  std::size_t index = 0;
  std::size_t compared = 0;
  for (double p = 0; table >> data >> test >> index >> p;) {
    if (data != constant) continue;
    EXPECT_NEAR(outcome(assessment, test).p_values.at(index), p, 2e-6) << test << ' ' << index;
    ++compared;
  }
  EXPECT_EQ(compared, 188U);
}

TEST(Nist, MatchesTheReferenceOnE) {
  expect_reference_values("e", "7ae61691f949a9a92d5ed8b65722bfcf0179964064d5f2c7e2a971b32ac97d49");
}

TEST(Nist, MatchesTheReferenceOnPi) {
  expect_reference_values("pi", "e31af8c5229974786fbac6931fb44f8596d4466eaa853f40df458fd352453155");
}

TEST(Nist, TheSpectrumIsTheFourierTransformAtAnyLength) {
  SeededRandom random(1);
  for (const std::size_t n : {120, 211, 2 * 127, 7 * 31}) {
    Bytes bits(n);
    for (std::uint8_t& bit : bits) bit = static_cast<std::uint8_t>(random.below(2));
    const std::vector<double> power = power_spectrum(bits);
    ASSERT_EQ(power.size(), n / 2);
    for (std::size_t bin = 0; bin < n / 2; ++bin) {
      double re = 0;
      double im = 0;
      for (std::size_t i = 0; i < n; ++i) {
        const double angle = 2 * std::numbers::pi * double(bin * i) / double(n);
        re += (2 * bits[i] - 1) * std::cos(angle);
        im += (2 * bits[i] - 1) * std::sin(angle);
      }
      ASSERT_NEAR(power[bin], re * re + im * im, 1e-6) << "bin " << bin << " of " << n;
    }
  }
}

// Streams this short take the longest-run test's two smaller tables, which e and π do not reach.
TEST(Nist, ShortGoodStreamsGiveEvenPValues) {
  for (const std::size_t size : {4096, 8192}) {
    Bytes bytes(200 * size / 8);
    SeededRandom(size).fill_secret(bytes);
    const Assessment assessment = assess(unpack_bits(bytes), 0, size, 0);
    const Check& check = outcome(assessment, "LongestRun").checks.at(0);
    EXPECT_GE(check.passed, 188U);
    EXPECT_GT(check.uniformity.value(), 1e-6);
    EXPECT_EQ(outcome(assessment, "Rank").verdict, Verdict::does_not_apply);
  }
}

TEST(Nist, AConstantStreamFailsEveryTestThatApplies) {
  for (const Outcome& result : assess(std::vector<bool>(1'000'000), 0, 0, 1).outcomes) {
    const bool walks = result.name.starts_with("RandomExcursions");
    EXPECT_EQ(result.verdict, walks ? Verdict::does_not_apply : Verdict::fails) << result.name;
  }
}

/// A hundred streams with evenly spread p-values, the first `failing` of them moved under 0.01.
std::vector<PValues> hundred_streams(int failing) {
  std::vector<PValues> streams(100);
  for (int i = 0; i < 100; ++i) streams[i] = {i < failing ? 0.001 : 0.01 + 0.0099 * i};
  return streams;
}

TEST(Nist, NinetySixOfAHundredStreamsMustPass) {
  EXPECT_EQ(judge(hundred_streams(4)).verdict, Verdict::passes);
  EXPECT_EQ(judge(hundred_streams(5)).verdict, Verdict::fails);
}

TEST(Nist, PValuesThatAllPassButClusterFailUniformity) {
  const Outcome result = judge(std::vector<PValues>(100, {0.5}));
  EXPECT_TRUE(result.checks.at(0).proportion_ok);
  EXPECT_FALSE(result.checks.at(0).uniformity_ok());
  EXPECT_EQ(result.verdict, Verdict::fails);
}

TEST(Nist, OneLowPValueAmongManyIsLeftToChance) {
  std::vector<PValues> stream{PValues(148, 0.5)};
  stream[0][7] = 0.001;
  EXPECT_EQ(judge(stream).verdict, Verdict::passes);
  stream[0][7] = 0.00001;
  EXPECT_EQ(judge(stream).verdict, Verdict::fails);
  EXPECT_EQ(judge(std::vector<PValues>{{0.009}}).verdict, Verdict::fails);
}

TEST(Nist, StreamsToWhichATestDoesNotApplyAreLeftOutOfItsProportion) {
  const Outcome result = judge(std::vector<PValues>{{}, {0.3}, {}, {0.6}});
  EXPECT_EQ(result.streams, 2U);
  EXPECT_EQ(result.checks.at(0).passed, 2U);
  EXPECT_EQ(result.verdict, Verdict::passes);
}

}  // namespace
}  // namespace treekey::lab::nist
