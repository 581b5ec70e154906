#include "common/tpm/machine.hpp"

#include <gtest/gtest.h>
#include <hwy/targets.h>
#include <rapidcheck.h>
#include <sys/auxv.h>

#include <algorithm>
#include <cmath>
#include <map>
#include <numeric>
#include <set>

#include "common/crypto/hash.hpp"
#include "common/tpm/kernel.hpp"
#include "common/util/encoding.hpp"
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

std::vector<std::int64_t> targets_of_this_cpu() {
  std::vector<std::int64_t> targets = hwy::SupportedAndGeneratedTargets();
#if HWY_ARCH_ARM_V7 && !defined(HWY_NEON_WITHOUT_AES)
  // Debian 12's Highway never detects NEON on 32-bit ARM. One that does would run this code.
  constexpr unsigned long needed = HWCAP_ARM_NEON | HWCAP_ARM_VFPv4;
  if ((getauxval(AT_HWCAP) & needed) == needed && targets.front() != HWY_NEON) {
    targets.push_back(HWY_NEON);
  }
#endif
  return targets;
}

INSTANTIATE_TEST_SUITE_P(Highway, EveryTarget, ::testing::ValuesIn(targets_of_this_cpu()),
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

TEST_P(EveryTarget, MachinesThatTakeTurnsWithBatchesOfAnySizeLearnLikeTheReference) {
  SeededRandom random(1);
  const std::array settings{Settings(), Settings(5, 63, 63, 70)};
  std::vector<Machine> machines;
  std::vector<reference::Machine> plain;
  for (const Settings& each : settings) {
    const Weights start = draw_weights(each, random);
    machines.emplace_back(each, Role::leader, start);
    plain.emplace_back(each, Role::leader, numbers(start));
  }
  for (const std::size_t steps : {24, 1, 1024, 7, 33}) {
    std::vector<InputBatch> inputs;
    std::vector<Numbers> outputs;
    std::string packed;
    for (std::size_t i = 0; i < settings.size(); ++i) {
      inputs.emplace_back(settings.at(i), steps).draw(random, packed);
      outputs.push_back(plain[i].evaluate(inputs[i].values()));
      ASSERT_EQ(evaluate(machines[i], inputs[i]), pack_outputs(outputs[i]));
    }
    for (std::size_t i = 0; i < settings.size(); ++i) {
      machines[i].learn(inputs[i], as_bytes(pack_outputs(outputs[i])));
      plain[i].learn(inputs[i].values(), outputs[i]);
      ASSERT_EQ(numbers(machines[i].weights()), plain[i].weights());
      ASSERT_EQ(machines[i].directions().size(), settings.at(i).k() * steps);
    }
  }
}

TEST_P(EveryTarget, TheLargestFieldDoesNotOverflow) {
  const Settings settings(1, 63, 63, 4096);
  const std::vector<std::int8_t> values(16 * settings.size() + kernel::padding, 63);
  Numbers fields(16);
  kernel::fields(settings, values.data(), values.data(), fields.size(), fields.data());
  EXPECT_EQ(fields, Numbers(16, 63 * 63 * 4096));
}

// Given every 16-bit word once, an unbiased sampler yields every value equally often. Each word has
// a block of its own, in which the other words are ones that are never rejected.
TEST_P(EveryTarget, SamplingIsExactlyUniform) {
  constexpr std::size_t words = kernel::sample_block / 2;
  for (const unsigned range : {216, 64, 100, 144, 196, 18, 62, 126}) {
    std::vector<unsigned> counts(range);
    for (unsigned word = 0; word < 65536; ++word) {
      const std::size_t place = word % 37 % words;
      std::array<std::uint16_t, words> block;
      block.fill(0xffff);
      block[place] = static_cast<std::uint16_t>(word);
      std::array<std::uint8_t, words> result;
      const std::size_t size = kernel::sample(range, reinterpret_cast<std::uint8_t*>(block.data()),
                                              sizeof(block), result.data());
      if (size == 0) continue;
      ASSERT_EQ(size, words);
      ++counts.at(result[place % (words / 2) * 2 + place / (words / 2)]);
    }
    EXPECT_EQ(counts, std::vector(range, 65536 / range)) << range;
  }
}

TEST_P(EveryTarget, ASeedGivesTheSameInputsOnEveryCpu) {
  SeededRandom random(5);
  std::string packed;
  InputBatch(Settings(), 1024).draw(random, packed);
  EXPECT_EQ(to_hex(sha256(as_bytes(packed))),
            "aba02d09d6f8f0d55bfac0aff6f540d28cd6d14cb8943c04cc531bd49d3fdea8");
}

// Given every byte once, the inputs that share a packed byte take every combination of values
// equally often. So each is uniform, and independent of the others.
TEST_P(EveryTarget, SeededInputsAreExactlyUniform) {
  SeededRandom random(1);
  std::array<std::uint8_t, 256> every;
  std::iota(every.begin(), every.end(), 0);
  for (int m = 1; m <= Settings::max_l; ++m) {
    for (std::uint8_t& byte : every)
      std::swap(byte, every.at(static_cast<std::uint8_t>(random.below(every.size()))));
    const kernel::Packing packing(Settings(1, m, m, 1));
    std::array<std::uint8_t, 256> packed;
    const std::size_t size = kernel::sift(packing.range, every.data(), every.size(), packed.data());
    std::map<Numbers, std::size_t> counts;
    InputBatch inputs(Settings(1, m, m, packing.digits), 1);
    for (std::size_t i = 0; i < size; ++i) {
      ASSERT_TRUE(inputs.unpack(ByteView(packed).subspan(i, 1)));
      for (const int x : inputs.values()) ASSERT_TRUE(x != 0 && std::abs(x) <= m);
      ++counts[numbers(inputs.values())];
    }
    ASSERT_EQ(counts.size(), std::pow(2 * m, packing.digits)) << m;
    for (const auto& [combination, count] : counts) ASSERT_EQ(count * counts.size(), size) << m;
  }
}

// The digests are from the Python peer, and the second is in docs/reference/protocol.md.
TEST_P(EveryTarget, ASeedExpandsAsInTheProtocol) {
  const std::map<int, std::string> digests{
      {1, "f2ce128e57582f4ee31f5b82f7b3a505a8786b248be8ff217f54f6b23759a925"},
      {3, "bc10dcd6e525f45760c1fab7c808339f6931181e7ac95ca3b1c0ba1a44c3eb91"},
      {5, "34705f8ac4439fa9385887cb7ebde8f5ff198784aa8eef8512ff87850f56aceb"},
      {63, "672f1be7a5d1d5f609eff6b51b0696f955c887bd79f8208c87279ddfa64f22a1"}};
  for (const auto& [m, digest] : digests) {
    const Settings settings(3, 63, m, 60);
    SeededInputs seeded(settings, {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15});
    InputBatch inputs(settings, 25);
    std::string values;
    for (int batch = 0; batch < 4; ++batch) {
      seeded.next(inputs);
      values.append(inputs.values().begin(), inputs.values().end());
    }
    EXPECT_EQ(to_hex(sha256(as_bytes(values))), digest) << m;
  }
}

TEST_P(EveryTarget, ASeedsStreamIsTheSameHoweverItIsCutIntoBatches) {
  for (const int m : {1, 3, 9, 33}) {
    const Settings settings(1, m, m, kernel::Packing(Settings(1, m, m, 1)).digits * 9);
    const auto stream = [&](const std::vector<std::size_t>& batches) {
      SeededInputs seeded(settings, {});
      std::string packed;
      for (const std::size_t steps : batches) {
        InputBatch inputs(settings, steps);
        seeded.next(inputs);
        packed += pack_inputs(numbers(inputs.values()), m);
      }
      return packed;
    };
    EXPECT_EQ(stream({1, 2, 700, 1, 20, 300}), stream({1024})) << m;
  }
}

TEST_P(EveryTarget, EveryValidByteUnpacksToTheInputsThatPackToIt) {
  for (int m = 1; m <= Settings::max_l; ++m) {
    const kernel::Packing packing(Settings(1, m, m, 1));
    std::string packed(packing.range + 1, '\0');
    std::iota(packed.begin(), packed.end() - 1, '\0');
    for (int shift = 0; shift < 2; ++shift) {  // into the other half of each 16-bit lane
      InputBatch inputs(Settings(1, m, m, packing.digits), packed.size());
      ASSERT_TRUE(inputs.unpack(as_bytes(packed))) << m;
      EXPECT_EQ(pack_inputs(numbers(inputs.values()), m), packed) << m;
      std::ranges::rotate(packed, packed.end() - 1);
    }
  }
}

TEST(PackedInputs, MatchTheExampleInTheProtocol) {
  InputBatch inputs(Settings(1, 8, 3, 5), 1);
  ASSERT_TRUE(inputs.unpack(as_bytes("\xc6\x1a")));
  EXPECT_EQ(numbers(inputs.values()), Numbers({-3, -1, 1, 2, 3}));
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

TEST_P(EveryTarget, AReshapedBatchTeachesWhatANewOneDoes) {
  SeededRandom random(1);
  InputBatch reused(Settings(), 1);
  for (const auto& [m, n, steps] : {std::tuple(63, 100, 64), {1, 7, 3}, {3, 60, 16}, {2, 999, 9}}) {
    const Settings settings(3, 63, m, n);
    InputBatch fresh(settings, steps);
    std::string packed;
    fresh.draw(random, packed);
    reused.reshape(settings, steps);
    ASSERT_TRUE(reused.unpack(as_bytes(packed)));

    const Weights start = draw_weights(settings, random);
    Machine a(settings, Role::leader, start);
    Machine b(settings, Role::leader, start);
    const std::string outputs = evaluate(a, fresh);
    EXPECT_EQ(evaluate(b, reused), outputs);
    a.learn(fresh, as_bytes(outputs));
    b.learn(reused, as_bytes(outputs));
    EXPECT_TRUE(std::ranges::equal(a.weights(), b.weights()));
    EXPECT_FALSE(std::ranges::equal(a.weights(), start));
  }
}

TEST_P(EveryTarget, AByteOutOfRangeIsRefusedWhereverItStands) {
  const Settings settings(3, 8, 3, 69);
  InputBatch inputs(settings, 1);
  const std::string valid(inputs.packed_size(), '\xd7');
  ASSERT_TRUE(inputs.unpack(as_bytes(valid)));
  EXPECT_FALSE(inputs.unpack(as_bytes(valid).subspan(1)));
  for (std::size_t i = 0; i < valid.size(); ++i) {
    for (const char bad : {'\xd8', '\xff'}) {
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
