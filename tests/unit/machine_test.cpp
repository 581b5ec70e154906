#include "common/tpm/machine.hpp"

#include <gtest/gtest.h>
#include <hwy/targets.h>
#include <rapidcheck.h>

#include <algorithm>
#include <cmath>
#include <map>
#include <set>

#include "common/tpm/kernel.hpp"
#include "tests/support/vectors.hpp"

namespace treekey {
namespace {

using reference::narrow;
using reference::numbers;
using reference::Numbers;
using reference::pack_inputs;
using reference::pack_outputs;

class EveryTarget : public ::testing::TestWithParam<std::int64_t> {
  void SetUp() override { hwy::SetSupportedTargetsForTest(GetParam()); }
  void TearDown() override { hwy::SetSupportedTargetsForTest(0); }
};

INSTANTIATE_TEST_SUITE_P(Highway, EveryTarget,
                         ::testing::ValuesIn(hwy::SupportedAndGeneratedTargets()),
                         [](const auto& target) { return hwy::TargetName(target.param); });

std::string evaluate(Machine& machine, const InputBatch& inputs) {
  return std::string(as_chars(machine.evaluate(inputs)));
}

Numbers slice(const Numbers& all, std::size_t first, std::size_t count) {
  return numbers(std::span(all).subspan(first, count));
}

/// How many standard deviations Pearson's statistic lies above its mean, for equal cells.
double excess(const std::map<int, double>& counts) {
  double total = 0;
  double statistic = 0;
  for (const auto& [value, count] : counts) total += count;
  const auto cells = static_cast<double>(counts.size());
  for (const auto& [value, count] : counts) statistic += std::pow(count - total / cells, 2);
  return (statistic / (total / cells) - (cells - 1)) / std::sqrt(2 * (cells - 1));
}

TEST_P(EveryTarget, LearningVectorsPass) {
  const auto cases = vectors::learning();
  ASSERT_EQ(cases.size(), 9U);
  for (const vectors::Learning& v : cases) {
    SCOPED_TRACE(to_string(v.settings));
    Machine leader(v.settings, Role::leader, narrow(v.leader_before));
    Machine follower(v.settings, Role::follower, narrow(v.follower_before));
    for (std::size_t first = 0; first < v.inputs.size(); first += v.batch) {
      const std::size_t steps = std::min(v.batch, v.inputs.size() - first);
      Numbers values;
      for (const Numbers& step : std::span(v.inputs).subspan(first, steps)) {
        values.insert(values.end(), step.begin(), step.end());
      }
      InputBatch inputs(v.settings, steps);
      ASSERT_TRUE(inputs.unpack(as_bytes(pack_inputs(values, v.settings.m()))));
      ASSERT_EQ(numbers(inputs.values()), values);
      const std::string led = evaluate(leader, inputs);
      const std::string followed = evaluate(follower, inputs);
      ASSERT_EQ(led, pack_outputs(slice(v.leader_outputs, first, steps)));
      ASSERT_EQ(followed, pack_outputs(slice(v.follower_outputs, first, steps)));
      leader.learn(inputs, as_bytes(followed));
      follower.learn(inputs, as_bytes(led));
    }
    EXPECT_EQ(numbers(leader.weights()), v.leader_after);
    EXPECT_EQ(numbers(follower.weights()), v.follower_after);
  }
}

bool learns_like_the_reference(const Settings& settings, Role role, std::size_t steps,
                               const Weights& start, Random& random) {
  Machine machine(settings, role, start);
  reference::Machine plain(settings, role, numbers(start));
  InputBatch inputs(settings, steps);
  std::string packed;
  for (int batch = 0; batch < 3; ++batch) {
    inputs.draw(random, packed);
    if (evaluate(machine, inputs) != pack_outputs(plain.evaluate(inputs.values()))) return false;
    Numbers partner(steps);
    for (int& output : partner) output = random.below(2) == 0 ? 1 : -1;
    machine.learn(inputs, as_bytes(pack_outputs(partner)));
    plain.learn(inputs.values(), partner);
    if (numbers(machine.weights()) != plain.weights()) return false;
  }
  return true;
}

int pick(int least, int most) { return *rc::gen::resize(100, rc::gen::inRange(least, most + 1)); }

TEST_P(EveryTarget, KernelEqualsTheReference) {
  EXPECT_TRUE(rc::check([] {
    const int l = pick(1, pick(0, 1) == 0 ? 3 : 63);
    const int k = pick(1, 16);
    const int m = pick(1, l);
    const int n = pick(1, 200);
    const Settings settings(k, l, m, n, static_cast<Rule>(pick(1, 3)));
    SeededRandom random(pick(0, 1 << 30));
    const auto role = static_cast<Role>(pick(1, 2));
    RC_ASSERT(learns_like_the_reference(settings, role, pick(1, 70), draw_weights(settings, random),
                                        random));
  }));
}

TEST_P(EveryTarget, KernelEqualsTheReferenceAtTheLimits) {
  SeededRandom random(1);
  const Settings largest(16, 63, 63, 4096);
  EXPECT_TRUE(
      learns_like_the_reference(largest, Role::leader, 17, Weights(largest.size(), -63), random));
  const Settings smallest(1, 1, 1, 1);
  EXPECT_TRUE(learns_like_the_reference(smallest, Role::follower, 1024, Weights(1), random));
}

TEST_P(EveryTarget, TheLargestFieldDoesNotOverflow) {
  const Settings settings(1, 63, 63, 4096);
  const std::vector<std::int8_t> values(16 * settings.size() + kernel::padding, 63);
  Numbers fields(16);
  kernel::fields(settings, values.data(), values.data(), fields.size(), fields.data());
  EXPECT_EQ(fields, Numbers(16, 63 * 63 * 4096));
}

// Given every 16-bit word once, an unbiased sampler yields every combination of codes equally
// often.
TEST_P(EveryTarget, SamplingIsExactlyUniform) {
  std::vector<std::uint8_t> words;
  for (int word = 0; word < 65536; ++word) {
    words.insert(words.end(), {std::uint8_t(word), std::uint8_t(word >> 8)});
  }
  for (const int m : {3, 4, 5, 6, 7, 8, 9, 31, 47, 63}) {
    const int bits = m <= 8 ? 4 : 8;
    std::vector<std::uint8_t> packed(words.size());
    packed.resize(kernel::sample(m, bits, words.data(), words.size(), packed.data()));
    std::vector<int> counts(65536);
    for (std::size_t i = 0; i < packed.size(); i += 2) ++counts[packed[i] | packed[i + 1] << 8];
    const auto combinations = static_cast<int>(std::pow(2 * m, 16 / bits));
    EXPECT_EQ(std::ranges::count(counts, 65536 / combinations), combinations) << m;
    EXPECT_EQ(std::ranges::count(counts, 0), 65536 - combinations) << m;
  }
}

TEST_P(EveryTarget, InputsCoverPlusMinusOneToMEvenly) {
  SeededRandom random(2);
  for (const int m : {1, 2, 3, 8, 9, 63}) {
    InputBatch inputs(Settings(3, 63, m, 61), 511);
    std::string packed;
    inputs.draw(random, packed);
    std::map<int, double> counts;
    for (const int value : inputs.values()) ++counts[value];
    EXPECT_EQ(counts.size(), 2U * m);
    EXPECT_EQ(counts.begin()->first, -m);
    EXPECT_EQ(counts.rbegin()->first, m);
    EXPECT_FALSE(counts.contains(0));
    EXPECT_LT(excess(counts), 5) << m;
  }
}

TEST_P(EveryTarget, ACodeOutOfRangeIsRefusedWhereverItStands) {
  const Settings settings(3, 8, 3, 45);
  InputBatch inputs(settings, 1);
  const std::string valid(InputBatch::packed_size(settings, 1), '\x55');
  ASSERT_TRUE(inputs.unpack(as_bytes(valid)));
  EXPECT_FALSE(inputs.unpack(as_bytes(valid).subspan(1)));
  for (std::size_t i = 0; i < valid.size(); ++i) {
    for (const char bad : {'\x56', '\x65', '\xf0'}) {
      std::string packed = valid;
      packed[i] = bad;
      EXPECT_FALSE(inputs.unpack(as_bytes(packed))) << i;
    }
  }
}

TEST(Weights, StartUniformBetweenTheBounds) {
  SeededRandom random(3);
  for (const int l : {1, 8, 43, 63}) {
    std::map<int, double> counts;
    for (const int weight : draw_weights(Settings(16, l, 1, 4096), random)) ++counts[weight];
    EXPECT_EQ(counts.size(), 2U * l + 1);
    EXPECT_EQ(counts.begin()->first, -l);
    EXPECT_LT(excess(counts), 5) << l;
  }
}

TEST(SystemRandom, NeverGivesTheSameBytesTwice) {
  std::set<std::vector<std::uint8_t>> seen;
  for (int generator = 0; generator < 2; ++generator) {
    SystemRandom random;
    for (std::size_t i = 0; i < 1000; ++i) {
      std::vector<std::uint8_t> secret(i % 100 == 0 ? 5008 : 208);
      random.fill_secret(secret);
      for (const ByteView bytes : {ByteView(secret), random.public_bytes(208)}) {
        for (const std::uint8_t* at = bytes.data(); at != bytes.data() + bytes.size(); at += 16) {
          ASSERT_TRUE(seen.emplace(at, at + 16).second);
        }
      }
    }
  }
}

TEST(Settings, CannotLeaveTheLimits) {
  EXPECT_NO_THROW(Settings(16, 63, 63, 4096));
  EXPECT_THROW(Settings(0, 8, 3, 60), std::runtime_error);
  EXPECT_THROW(Settings(17, 8, 3, 60), std::runtime_error);
  EXPECT_THROW(Settings(3, 64, 3, 60), std::runtime_error);
  EXPECT_THROW(Settings(3, 8, 9, 60), std::runtime_error);
  EXPECT_THROW(Settings(3, 8, 3, 4097), std::runtime_error);
}

}  // namespace
}  // namespace treekey
