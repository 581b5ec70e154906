#include <gtest/gtest.h>

#include <algorithm>
#include <cmath>
#include <map>
#include <set>

#include "common/tpm/equalization.hpp"
#include "lab/attacks/population.hpp"
#include "lab/experiments/entropy.hpp"
#include "lab/experiments/paper.hpp"
#include "lab/experiments/reconciliation.hpp"
#include "lab/experiments/trial.hpp"

namespace treekey::lab {
namespace {

using Numbers = std::vector<int>;

std::vector<Numbers> guesses(Listener& listener) {
  std::vector<Numbers> all;
  const WeightView found = listener.find([&](WeightView weights) {
    all.emplace_back(weights.begin(), weights.end());
    return false;
  });
  EXPECT_TRUE(found.empty());
  return all;
}

/// One attacking machine, written straight from the definitions.
struct PlainAttacker {
  Settings settings;
  Numbers weights;

  [[nodiscard]] Numbers hidden(const std::int8_t* x, int output, bool correct) const {
    Numbers fields(settings.k());
    for (std::size_t i = 0; i < settings.size(); ++i) fields[i / settings.n()] += weights[i] * x[i];
    Numbers y;
    int product = 1;
    for (const int field : fields) product *= y.emplace_back(field < 0 ? -1 : 1);
    const auto weakest = std::ranges::min_element(fields, {}, [](int h) { return std::abs(h); });
    if (correct && product != output) y[weakest - fields.begin()] *= -1;
    return y;
  }

  void learn(const std::int8_t* x, int output, const Numbers& y) {
    int sign = settings.rule() == Rule::hebbian ? output : -output;
    if (settings.rule() == Rule::random_walk) sign = 1;
    for (std::size_t i = 0; i < settings.size(); ++i) {
      if (y[i / settings.n()] != output) continue;
      weights[i] = std::clamp(weights[i] + sign * x[i], -settings.l(), settings.l());
    }
  }
};

Numbers commonest(const std::vector<Numbers>& votes) {
  return *std::ranges::max_element(votes, {},
                                   [&](const Numbers& y) { return std::ranges::count(votes, y); });
}

void expect_plain_behaviour(const Settings& settings, Attack attack, std::size_t machines,
                            std::size_t batch, int rounds = 12) {
  SeededRandom first_weights(3);
  Population listener(settings, attack, machines, first_weights);
  std::vector<PlainAttacker> plain;
  for (const Numbers& weights : guesses(listener)) plain.push_back({settings, weights});
  SeededRandom random(2);
  InputBatch inputs(settings, batch);
  std::string packed;
  int agreed = 0;
  for (int round = 0; round < rounds; ++round) {
    inputs.draw(random, packed);
    std::array<std::uint8_t, 2> outputs{};
    random.fill_secret(outputs);
    listener.observe({inputs, ByteView(outputs).first(1), ByteView(outputs).last(1)});
    const std::vector<PlainAttacker> as_found = plain;
    for (std::size_t step = 0; step < batch; ++step) {
      if (((outputs[0] ^ outputs[1]) >> step & 1) != 0) continue;
      const int output = (outputs[0] >> step & 1) != 0 ? -1 : 1;
      const std::int8_t* x = &inputs.values()[step * settings.size()];
      std::vector<Numbers> hidden(machines);
      for (std::size_t i = 0; i < machines; ++i) {
        hidden[i] = as_found[i].hidden(x, output, attack != Attack::simple);
      }
      ++agreed;
      if (attack == Attack::majority && agreed > 100 && agreed % 2 == 0) {
        hidden.assign(machines, commonest(hidden));
      }
      for (std::size_t i = 0; i < machines; ++i) plain[i].learn(x, output, hidden[i]);
    }
  }
  const std::vector<Numbers> learnt = guesses(listener);
  ASSERT_EQ(learnt.size(), machines);
  for (std::size_t i = 0; i < machines; ++i) {
    ASSERT_EQ(learnt[i], plain[i].weights) << to_string(settings) << ", " << to_string(attack);
  }
}

// This also guards the listener's use of the kernel with weights and inputs swapped.
TEST(Listener, LearnsAsTheDefinitionsSay) {
  for (const Rule rule : {Rule::hebbian, Rule::anti_hebbian, Rule::random_walk}) {
    for (const Attack attack : {Attack::simple, Attack::geometric}) {
      expect_plain_behaviour({3, 8, 3, 60, rule}, attack, 19, 1);
      expect_plain_behaviour({2, 63, 1, 131, rule}, attack, 3, 7);
      expect_plain_behaviour({4, 63, 63, 257, rule}, attack, 2, 8);
    }
  }
  expect_plain_behaviour({3, 2, 1, 5}, Attack::geometric, Settings::max_batch + 3, 2);
}

// With K=2 an output leaves two hidden vectors, so nine machines cannot tie.
TEST(Listener, TheMajorityAttackVotesOnEverySecondStepAfterItsWarmUp) {
  expect_plain_behaviour({2, 30, 2, 40}, Attack::majority, 9, 8, 45);
}

TEST(Listener, TheGeneticAttackBranchesIntoEveryHiddenVectorUpToItsCap) {
  const Settings settings;
  SeededRandom first_weights(3);
  Population listener(settings, Attack::genetic, 70, first_weights);
  SeededRandom random(1);
  InputBatch inputs(settings, 1);
  std::string packed;
  const auto hear = [&](std::uint8_t leader, std::uint8_t follower) {
    inputs.draw(random, packed);
    listener.observe({inputs, {&leader, 1}, {&follower, 1}});
    return listener.size();
  };
  EXPECT_EQ(hear(0, 1), 1U);
  EXPECT_EQ(hear(0, 0), 4U);
  EXPECT_EQ(hear(1, 1), 16U);
  EXPECT_EQ(hear(0, 0), 64U);
  std::vector<Numbers> all = guesses(listener);
  std::ranges::sort(all);
  EXPECT_EQ(std::ranges::adjacent_find(all), all.end());
  std::size_t fewest = 64;
  for (int step = 0; step < 300; ++step) {
    const auto output = static_cast<std::uint8_t>(random.below(2));
    ASSERT_LE(hear(output, output), 70U);
    fewest = std::min(fewest, listener.size());
  }
  EXPECT_GE(fewest, 1U);
  EXPECT_LT(fewest, 18U);  // noise cannot be predicted, so selection makes room to branch again
}

// Here and below, each margin is at least four standard errors, so no seed is special.
TEST(Attack, OneGeometricMachineRecoversAboutAQuarterOfTheKeys) {
  const Trial trial = run_trial({.runs = 1000}, std::array{Attack::geometric}, {1});
  EXPECT_NEAR(trial.rate(trial.best()), 0.25, 0.07);
}

TEST(Attack, EveryAttackButTheSimpleOneGainsFromAHundredMachines) {
  const Trial trial = run_trial({.runs = 100}, published_attacks, {100});
  EXPECT_LE(trial.successes[0].recovered, 10U);
  EXPECT_GE(trial.successes[1].recovered, 88U);
  EXPECT_GE(trial.successes[2].recovered, 50U);
  EXPECT_GE(trial.successes[3].recovered, 70U);
}

TEST(Simulation, ReproducesThePapersShares) {
  for (const auto& [m, share] : {std::pair{1, 0.23}, {3, 0.28}, {5, 0.34}}) {
    const Simulation simulation = simulate({.settings = {3, 8, m, 60}, .runs = 1000});
    EXPECT_EQ(simulation.converged, 1000U);
    EXPECT_NEAR(simulation.extreme_share, share, 0.01);
    EXPECT_NEAR(simulation.max_deviation_after, 0.0023, 0.00005);
  }
}

TEST(Components, ARunLastsUntilItsSlowestComponentIsEqual) {
  EXPECT_NEAR(simulate({.components = 2, .runs = 500}).steps.mean, 494, 26);
  const Simulation four = simulate({.components = 4, .runs = 500});
  EXPECT_NEAR(four.steps.mean, 561, 26);
  EXPECT_NEAR(four.formula_bits, 4 * 707, 40);
  EXPECT_GE(four.secret_bits, 10 * 256);
}

TEST(Components, AListenerMustRecoverThemAll) {
  const std::array geometric{Attack::geometric};
  const Trial one = run_trial({.components = 4, .runs = 500}, geometric, {1});
  EXPECT_NEAR(one.rate(one.best()), 0.047, 0.038);
  EXPECT_GE(run_trial({.components = 4, .runs = 30}, geometric, {100}).best().recovered, 27U);
}

TEST(Reconciliation, LeavesLittleOfAStringThatCascadeWouldKeep) {
  const Reconciliation result = reconcile({.runs = 500}, Layout(999, 3, 3), 0.03);
  EXPECT_EQ(result.converged, 500U);
  EXPECT_NEAR(result.steps.mean, 142, 13);
  EXPECT_NEAR(result.entropy_left, 18, 8);
  EXPECT_NEAR(result.cascade_left(), 766, 0.1);
}

// With one bit to a weight, a unit's first move takes -1 and 0 to the same value. So each bit keeps
// its entropy or loses all of it, and a unit's bits go together.
TEST(Reconciliation, AUnitOfOneBitWeightsLosesAllAtItsFirstMove) {
  const std::vector<bool> first(3 * 7);
  std::vector<bool> second = first;
  second[0] = true;
  std::set<double> seen;
  for (std::uint64_t seed = 0; seed < 100; ++seed) {
    seen.insert(reconcile(first, second, Layout(3 * 7, 1, 3), seed).entropy_left);
  }
  EXPECT_EQ(seen, (std::set<double>{0, 7, 14}));
}

TEST(Reconciliation, EqualStringsKeepEveryBitAndPaddingAddsNone) {
  SeededRandom random(1);
  std::vector<bool> bits;
  while (bits.size() < 40) {
    bits.push_back(random.below(2) == 1);
    for (std::size_t b = 1; b <= Layout::most_weight_bits; ++b) {
      const Reconciliation result = reconcile(bits, bits, Layout(bits.size(), b, 3), 1);
      EXPECT_EQ(result.result, bits);
      EXPECT_NEAR(result.entropy_left, static_cast<double>(bits.size()), 1e-9);
      EXPECT_FALSE(result.efficiency());
    }
  }
}

TEST(Entropy, MatchesEveryInputOfASmallGroupPutThroughEqualization) {
  const Distribution shares{0.3, 0.05, 0.1, 0.2, 0.35};
  for (const std::size_t count : {3, 5, 7}) {
    std::map<Numbers, double> outputs;
    for (int code = 0; code < std::pow(5, count); ++code) {
      Weights weights;
      double chance = 1;
      for (int rest = code; weights.size() < count; rest /= 5) {
        weights.push_back(static_cast<std::int8_t>(rest % 5 - 2));
        chance *= shares[rest % 5];
      }
      const Weights equalized = equalize(weights, 2);
      outputs[Numbers(equalized.begin(), equalized.end())] += chance;
    }
    Distribution chances;
    for (const auto& output : outputs) chances.push_back(output.second);
    const Entropy entropy = equalized_entropy(shares, count, 1);
    EXPECT_NEAR(entropy.min, -std::log2(std::ranges::max(chances)), 1e-9);
    EXPECT_NEAR(entropy.shannon, shannon_entropy(chances), 0.04);
  }
}

TEST(Paper, WritesEachNonzeroWeightAsFourBits) {
  std::vector<bool> bits;
  append_nibbles(Weights{-8, 0, -7, 1, 8}, bits);
  std::string text;
  for (const bool bit : bits) text += bit ? '1' : '0';
  EXPECT_EQ(text, "0000100000011111");
}

TEST(Statistics, ZeroSuccessesLeaveAnUpperBound) {
  EXPECT_EQ(confidence_interval(0, 100).low, 0);
  EXPECT_NEAR(confidence_interval(0, 100).high, 1 - std::pow(0.025, 0.01), 1e-9);
  EXPECT_NEAR(binomial_tail(25, 100, confidence_interval(25, 100).low), 0.025, 1e-9);
  EXPECT_EQ(confidence_interval(100, 100).high, 1);
}

TEST(Statistics, QuantilesAreByNearestRank) {
  const Summary summary = summarize({40, 10, 30, 20, 100});
  EXPECT_EQ(summary.mean, 40);
  EXPECT_EQ(summary.median, 30U);
  EXPECT_EQ(summary.p99, 100U);
}

}  // namespace
}  // namespace treekey::lab
