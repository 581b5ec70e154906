#include "lab/experiments/simulation.hpp"

#include <algorithm>
#include <cmath>
#include <mutex>

#include "common/tpm/equalization.hpp"
#include "common/util/fail.hpp"

namespace treekey::lab {
namespace {

class Histogram {
 public:
  explicit Histogram(int l) : l_(l), counts_(2 * l + 1) {}

  void add(WeightView weights) {
    for (const std::int8_t weight : weights) ++counts_[weight + l_];
    total_ += weights.size();
  }

  [[nodiscard]] Distribution shares() const {
    Distribution result;
    for (const std::uint64_t count : counts_) result.push_back(ratio(count, total_));
    return result;
  }

 private:
  int l_;
  std::vector<std::uint64_t> counts_;
  std::uint64_t total_ = 0;
};

/// One component of the two sides' machines, which is an ordinary machine on each side.
struct Component {
  Machine leader, follower;

  [[nodiscard]] bool equal() const {
    return std::equal(leader.weights().begin(), leader.weights().end(), follower.weights().begin());
  }
};

}  // namespace

Run synchronize(const Experiment& experiment, std::size_t run,
                std::span<Observer* const> observers) {
  const Settings& settings = experiment.settings;
  SeededRandom random(experiment.seed, run);
  std::vector<Component> components;
  while (components.size() < experiment.components) {
    components.push_back({{settings, Role::leader, draw_weights(settings, random)},
                          {settings, Role::follower, draw_weights(settings, random)}});
  }
  InputBatch inputs(settings, experiment.batch);
  std::string packed;
  Run result;
  do {
    if (result.steps >= settings.step_limit()) return result;
    for (std::size_t i = 0; i < components.size(); ++i) {
      auto& [leader, follower] = components[i];
      inputs.draw(random, packed);
      const PublicBatch batch{inputs, leader.evaluate(inputs), follower.evaluate(inputs)};
      if (!observers.empty()) observers[i]->observe(batch);
      leader.learn(inputs, batch.follower_outputs);
      follower.learn(inputs, batch.leader_outputs);
    }
    result.steps += experiment.batch;
  } while (!std::ranges::all_of(components, &Component::equal));
  for (const Component& component : components) {
    const WeightView weights = component.leader.weights();
    result.weights.insert(result.weights.end(), weights.begin(), weights.end());
  }
  return result;
}

void fail_to_converge(const Experiment& experiment) {
  fail(ErrorCode::failed,
       "none of the {} runs converged within {} steps at {}, batch {}; try another rule, a lower "
       "--l or a smaller --batch",
       experiment.runs, experiment.settings.step_limit(), to_string(experiment.settings),
       experiment.batch);
}

Distribution distribution(WeightView weights, int l) {
  Histogram histogram(l);
  histogram.add(weights);
  return histogram.shares();
}

Simulation simulate(const Experiment& experiment) {
  const int l = experiment.settings.l();
  // Integers add up the same in any order. The entropies do not, so each run has a slot.
  std::vector<double> entropies(experiment.runs);
  std::vector<std::uint64_t> steps;
  Histogram before(l);
  Histogram after(l);
  std::uint64_t secret_bytes = 0;
  std::mutex mutex;
  in_parallel("simulating", experiment.runs, experiment.threads, [&](std::size_t i) {
    const Run run = synchronize(experiment, i);
    if (run.weights.empty()) return;
    const Weights equalized = equalize(run.weights, l);
    const Secret secret = substitute(drop_out(run.weights, equalized, l), l);
    entropies[i] = shannon_entropy(distribution(run.weights, l));
    const std::lock_guard lock(mutex);
    steps.push_back(run.steps);
    before.add(run.weights);
    after.add(equalized);
    secret_bytes += secret.size();
  });

  Simulation result{.experiment = experiment, .converged = steps.size()};
  if (steps.empty()) return result;
  result.steps = summarize(steps);
  result.before = before.shares();
  result.after = after.shares();
  result.extreme_share = result.before.front() + result.before.back();
  for (const double share : result.after) {
    const double deviation = std::abs(share - ratio(1, 2 * l + 1));
    result.max_deviation_after = std::max(result.max_deviation_after, deviation);
  }
  for (const double entropy : entropies) {
    result.formula_bits +=
        entropy * ratio(experiment.components * experiment.settings.size(), steps.size());
  }
  result.secret_bits = ratio(8 * secret_bytes, steps.size());
  return result;
}

}  // namespace treekey::lab
