// Run under valgrind, which reports a branch or an address that depends on undefined memory. Here
// that is the weights. The outputs are public, so they are declared defined as they appear.

#include <gtest/gtest.h>
#include <hwy/targets.h>
#include <valgrind/memcheck.h>

#include "common/tpm/machine.hpp"

namespace treekey {
namespace {

Weights secret_weights(const Settings& settings, Random& random) {
  Weights weights = draw_weights(settings, random);
  VALGRIND_MAKE_MEM_UNDEFINED(weights.data(), weights.size());
  return weights;
}

/// Returns the errors that valgrind has found meanwhile.
unsigned learn(const Settings& settings, std::size_t steps, void (*look_at)(WeightView)) {
  const unsigned before = VALGRIND_COUNT_ERRORS;
  SeededRandom random(1);
  Machine leader(settings, Role::leader, secret_weights(settings, random));
  Machine follower(settings, Role::follower, secret_weights(settings, random));
  InputBatch inputs(settings, steps);
  std::string packed;
  for (int batch = 0; batch < 3; ++batch) {
    inputs.draw(random, packed);
    const ByteView leaders = leader.evaluate(inputs);
    const ByteView followers = follower.evaluate(inputs);
    VALGRIND_MAKE_MEM_DEFINED(leaders.data(), leaders.size());
    VALGRIND_MAKE_MEM_DEFINED(followers.data(), followers.size());
    leader.learn(inputs, followers);
    follower.learn(inputs, leaders);
  }
  look_at(leader.weights());
  return VALGRIND_COUNT_ERRORS - before;
}

TEST(Learning, NeitherBranchesOnWeightsNorIndexesByThem) {
  ASSERT_TRUE(RUNNING_ON_VALGRIND);
  for (const std::int64_t target : hwy::SupportedAndGeneratedTargets()) {
    hwy::SetSupportedTargetsForTest(target);
    for (const Rule rule : {Rule::hebbian, Rule::anti_hebbian, Rule::random_walk}) {
      for (const Settings& settings : {Settings(3, 8, 3, 60, rule), Settings(2, 3, 1, 7, rule),
                                       Settings(5, 63, 63, 1000, rule)}) {
        for (const std::size_t steps : {1, 13, 32}) {
          EXPECT_EQ(learn(settings, steps, [](WeightView) {}), 0U)
              << hwy::TargetName(target) << ", " << to_string(settings) << ", batch " << steps;
        }
      }
    }
  }
}

TEST(TheCheck, SeesABranchOnALearntWeight) {
  const auto branch = [](WeightView weights) {
    if (weights[0] > 0) RecordProperty("weight", "positive");
  };
  EXPECT_GT(learn(Settings(), 8, branch), 0U);
}

}  // namespace
}  // namespace treekey
