#include "lab/experiments/trial.hpp"

#include <algorithm>
#include <mutex>

#include "common/tpm/equalization.hpp"

namespace treekey::lab {
namespace {

/// The most guesses that a component took, or 0 if one withstood them all.
std::size_t attack_run(const Trial& trial, Attack attack, std::size_t run, WeightView weights) {
  const Experiment& experiment = trial.experiment;
  SeededRandom random = listener_random(experiment.seed, run);
  std::vector<std::unique_ptr<Listener>> listeners(experiment.components);
  std::vector<Observer*> observers;
  for (auto& listener : listeners) {
    listener = make_listener(experiment.settings, attack, trial.effort, random);
    observers.push_back(listener.get());
  }
  synchronize(experiment, run, observers);
  std::size_t most = 0;
  for (const auto& listener : listeners) {
    std::size_t guesses = 0;
    const WeightView found = listener->find([&](WeightView guess) {
      ++guesses;
      return std::equal(guess.begin(), guess.end(), weights.begin());
    });
    if (found.empty()) return 0;
    weights = weights.subspan(found.size());
    most = std::max(most, guesses);
  }
  return most;
}

}  // namespace

const Success& Trial::best() const {
  return *std::ranges::max_element(successes, {}, &Success::recovered);
}

Trial run_trial(const Experiment& experiment, std::span<const Attack> attacks, Effort effort) {
  const Settings& settings = experiment.settings;
  Trial trial{.experiment = experiment, .effort = effort};
  unsigned threads = experiment.threads;
  for (const Attack attack : attacks) {
    trial.successes.push_back({.attack = attack});
    threads = threads_that_fit(
        threads, experiment.components * memory_needed(settings, attack, effort.machines));
  }
  std::vector<std::uint64_t> steps;
  std::vector<std::uint64_t> nanoseconds;
  std::mutex mutex;
  in_parallel(to_string(settings), experiment.runs, threads, [&](std::size_t i) {
    // A first pass without listeners times the two sides alone, and spares the listeners the long
    // runs that end with no key.
    const std::uint64_t start = thread_nanoseconds();
    const Run run = synchronize(experiment, i);
    if (run.weights.empty()) return;
    for (int side = 0; side < 2; ++side) equalized_secret(run.weights, settings.l());
    const std::uint64_t used = thread_nanoseconds() - start;

    for (Success& success : trial.successes) {
      const std::size_t guesses = attack_run(trial, success.attack, i, run.weights);
      const std::lock_guard lock(mutex);
      if (guesses > 0) ++success.recovered;
      if (guesses == 1) ++success.at_first_guess;
    }
    const std::lock_guard lock(mutex);
    steps.push_back(run.steps);
    nanoseconds.push_back(used);
  });

  trial.converged = steps.size();
  if (steps.empty()) return trial;
  trial.steps = summarize(steps);
  // The median, because a thread's first run also pays for setting up OpenSSL.
  trial.seconds = ratio(summarize(nanoseconds).median, 1e9);
  trial.input_bytes =
      trial.steps.mean *
      ratio(experiment.components * InputBatch::packed_size(settings, experiment.batch),
            experiment.batch);
  for (Success& success : trial.successes) {
    success.interval = confidence_interval(success.recovered, trial.converged);
  }
  return trial;
}

}  // namespace treekey::lab
