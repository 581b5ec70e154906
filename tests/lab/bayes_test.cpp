#include <gtest/gtest.h>
#include <hwy/targets.h>

#include <algorithm>
#include <cmath>
#include <set>

#include "lab/attacks/bayes.hpp"
#include "lab/experiments/trial.hpp"

namespace treekey::lab {
namespace {

/// One weight's distribution, written straight from the formulas.
struct PlainBelief {
  explicit PlainBelief(int bound) : l(bound), chances(2 * l + 1, ratio(1, 2 * l + 1)) {}

  [[nodiscard]] Field moments() const {
    Field result;
    for (int w = -l; w <= l; ++w) result.mean += chances[w + l] * w;
    for (int w = -l; w <= l; ++w) result.variance += chances[w + l] * std::pow(w - result.mean, 2);
    return result;
  }

  void weigh(int x, double first, double second) {
    const auto [mean, variance] = moments();
    double total = 0;
    for (int w = -l; w <= l; ++w) {
      const double d = w - mean;
      const double factor = 1 + first * x * d + second * x * x * (d * d - variance) / 2;
      total += chances[w + l] *= std::max(0.02, factor);
    }
    for (double& chance : chances) chance /= total;
  }

  /// Returns the share that no bound stopped.
  double move(int by, double chance) {
    std::vector<double> next(chances.size());
    double unclipped = 1;
    for (int w = -l; w <= l; ++w) {
      next[w + l] += (1 - chance) * chances[w + l];
      next[std::clamp(w + by, -l, l) + l] += chance * chances[w + l];
      if (std::abs(w + by) > l) unclipped -= chance * chances[w + l];
    }
    chances = next;
    return unclipped;
  }

  int l;
  std::vector<double> chances;
};

void expect_plain_beliefs(const Settings& settings) {
  SeededRandom random(4);
  const auto between = [&](double low, double high) {
    return std::lerp(low, high, ratio(random.below(1001), 1000));
  };
  Beliefs beliefs(settings);
  std::vector<PlainBelief> plain(settings.n(), PlainBelief(settings.l()));
  InputBatch inputs(settings, 1);
  std::string packed;
  std::vector<std::int8_t> x(padded(settings.n()));
  std::vector<std::int8_t> unclipped(x.size());
  for (int step = 0; step < 20; ++step) {
    inputs.draw(random, packed);
    std::ranges::copy(inputs.values(), x.begin());
    const double size = 2.0 / settings.l() / settings.m();
    const double first = between(-size, size);
    const double second = between(-size, size) * size;
    const double chance = between(0, 1);
    const int direction = step % 3 == 0 ? -1 : 1;
    beliefs.weigh(x.data(), first, second);
    beliefs.move(x.data(), direction, chance, unclipped.data());
    Field field;
    for (std::size_t i = 0; i < plain.size(); ++i) {
      plain[i].weigh(x[i], first, second);
      ASSERT_NEAR(unclipped[i], whole_share * plain[i].move(direction * x[i], chance), 0.6);
      for (int w = -settings.l(); w <= settings.l(); ++w) {
        ASSERT_NEAR(beliefs.chance(i, w), plain[i].chances[w + settings.l()], 1e-4);
      }
      field.mean += x[i] * plain[i].moments().mean;
      field.variance += x[i] * x[i] * plain[i].moments().variance;
    }
    ASSERT_NEAR(beliefs.field(x.data()).mean, field.mean, 0.01 / size);
    ASSERT_NEAR(beliefs.field(x.data()).variance / field.variance, 1, 1e-3);
  }
}

std::size_t bayes_wins(const Experiment& experiment, Effort effort) {
  return run_trial(experiment, std::array{Attack::bayes}, effort).best().recovered;
}

class BayesOnEveryTarget : public ::testing::TestWithParam<std::int64_t> {
  void SetUp() override { hwy::SetSupportedTargetsForTest(GetParam()); }
  void TearDown() override { hwy::SetSupportedTargetsForTest(0); }
};

INSTANTIATE_TEST_SUITE_P(Highway, BayesOnEveryTarget,
                         ::testing::ValuesIn(hwy::SupportedAndGeneratedTargets()),
                         [](const auto& target) { return hwy::TargetName(target.param); });

TEST_P(BayesOnEveryTarget, BeliefsChangeAsTheFormulasSay) {
  expect_plain_beliefs({1, 8, 3, 19});
  expect_plain_beliefs({1, 1, 1, 1});
  expect_plain_beliefs({1, 8, 8, 16});
  expect_plain_beliefs({1, 63, 63, 9});
}

TEST_P(BayesOnEveryTarget, HindsightKeepsWhatNoBoundStopped) {
  Hindsight hindsight(Settings(1, 8, 3, 2 * lanes));
  std::vector<std::int8_t> x(2 * lanes, -3);
  hindsight.before_output(x.data(), 0.5, -2);
  std::vector<std::int8_t> unclipped(2 * lanes, whole_share);
  std::fill_n(unclipped.begin() + 3, 4, 0);
  hindsight.before_move(unclipped.data());
  EXPECT_NEAR(hindsight.slope(x.data()), 12 * 9 * 0.5, 1e-4);
  EXPECT_NEAR(hindsight.curvature, 2 * 12.0 / 16, 1e-4);
}

// Here and below, each margin is at least four standard errors, so no seed is special.
TEST(Bayes, OneGuessWinsMostRunsAndHindsightNearlyAllTheRest) {
  const std::size_t forwards_only = bayes_wins({.runs = 300}, {.passes = 1});
  EXPECT_GE(forwards_only, 185U);
  EXPECT_LE(forwards_only, 255U);
  EXPECT_GE(bayes_wins({.runs = 300}, {}), 282U);
}

TEST(Bayes, MoreGuessesWinRunsThatTheFirstLoses) {
  const Trial trial =
      run_trial({.settings = {8, 3, 3, 60}, .runs = 50}, std::array{Attack::bayes}, {100});
  EXPECT_GE(trial.best().recovered, trial.best().at_first_guess + 6);
  EXPECT_EQ(trial.best().at_first_guess, bayes_wins(trial.experiment, {1}));
}

TEST(Bayes, WinsAtAnyRuleBatchAndNumberOfUnits) {
  for (const Rule rule : {Rule::hebbian, Rule::anti_hebbian, Rule::random_walk}) {
    for (const std::size_t batch : {1, 13}) {
      for (const int k : {1, 2, 4}) {
        const Experiment experiment{.settings = {k, 4, 2, 43, rule}, .batch = batch, .runs = 10};
        EXPECT_GE(bayes_wins(experiment, {25}), 7U) << to_string(experiment.settings) << batch;
      }
    }
  }
}

TEST(Bayes, WinsARunThatIsLongerThanItKeeps) {
  const Experiment experiment{.settings = {8, 2, 1, 60}, .runs = 8};
  const Trial trial = run_trial(experiment, std::array{Attack::bayes}, {25});
  EXPECT_GT(trial.steps.median, Settings::max_batch + 64 * 2 * 2);
  EXPECT_GE(trial.best().recovered, 3U);
}

/// Writes down a run at batch 1.
struct Wiretap : Observer {
  void observe(const PublicBatch& batch) override {
    inputs.push_back(batch.inputs);
    outputs.push_back({batch.leader_outputs[0], batch.follower_outputs[0]});
  }

  /// Every guess of a Bayes listener that hears it.
  [[nodiscard]] std::vector<Weights> guesses(std::size_t machines) const {
    Bayes listener(Settings(), {machines});
    for (std::size_t i = 0; i < inputs.size(); ++i) {
      listener.observe({inputs[i], ByteView(outputs[i]).first(1), ByteView(outputs[i]).last(1)});
    }
    std::vector<Weights> all;
    listener.find([&](WeightView guess) {
      all.emplace_back(guess.begin(), guess.end());
      return false;
    });
    return all;
  }

  std::vector<InputBatch> inputs;
  std::vector<std::array<std::uint8_t, 2>> outputs;
};

TEST(Bayes, LearnsNothingFromATranscriptWithItsOutputsShuffled) {
  SeededRandom random(1);
  for (std::size_t run = 0; run < 5; ++run) {
    Wiretap tap;
    const Weights weights = synchronize({}, run, std::array<Observer*, 1>{&tap}).weights;
    EXPECT_EQ(std::ranges::count(tap.guesses(10), weights), 1);

    for (std::size_t i = tap.outputs.size(); i > 1; --i) {
      std::swap(tap.outputs[i - 1], tap.outputs[random.below(i)]);
    }
    const std::vector<Weights> guesses = tap.guesses(10);
    EXPECT_EQ(std::set(guesses.begin(), guesses.end()).size(), 10U);
    EXPECT_EQ(guesses.size(), 10U);
    for (const Weights& guess : guesses) {
      std::size_t right = 0;
      for (std::size_t i = 0; i < guess.size(); ++i) right += guess[i] == weights[i] ? 1 : 0;
      EXPECT_LT(right, guess.size() / 4);
    }
  }
}

TEST(Guesses, ComeInTheOrderOfTheirChance) {
  const Settings settings(1, 1, 1, 3);
  std::array units{Beliefs(settings)};
  const std::array<std::int8_t, lanes> x{1, -2, 3};
  units[0].weigh(x.data(), 0.21, 0.05);
  Guesses guesses(units, settings.n());
  std::set<Weights> seen;
  double last = 1;
  for (Weights guess = guesses.next(); !guess.empty(); guess = guesses.next()) {
    if (!seen.insert(guess).second) continue;
    double chance = 1;
    for (std::size_t i = 0; i < guess.size(); ++i) chance *= units[0].chance(i, guess[i]);
    EXPECT_LE(chance, last + 1e-9);
    last = chance;
  }
  EXPECT_EQ(seen.size(), 3U * 3 * 3);
}

}  // namespace
}  // namespace treekey::lab
