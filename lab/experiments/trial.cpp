#include "lab/experiments/trial.hpp"

#include <algorithm>
#include <mutex>

#include "common/tpm/equalization.hpp"

namespace treekey::lab {

const Success& Trial::best() const {
  return *std::ranges::max_element(successes, {}, &Success::recovered);
}

Trial run_trial(const Experiment& experiment, std::span<const Attack> attacks,
                std::size_t machines) {
  const Settings& settings = experiment.settings;
  Trial trial{.experiment = experiment, .machines = machines};
  for (const Attack attack : attacks) trial.successes.push_back({.attack = attack});
  std::vector<std::uint64_t> steps;
  std::vector<std::uint64_t> nanoseconds;
  std::mutex mutex;
  in_parallel(to_string(settings), experiment.runs, experiment.threads, [&](std::size_t i) {
    // A first pass without listeners times the two sides alone, and spares the listeners the long
    // runs that end with no key.
    const std::uint64_t start = thread_nanoseconds();
    const Run run = synchronize(experiment, i);
    if (run.weights.empty()) return;
    for (int side = 0; side < 2; ++side) equalized_secret(run.weights, settings.l());
    const std::uint64_t used = thread_nanoseconds() - start;

    const auto is_right = [&](WeightView guess) { return std::ranges::equal(guess, run.weights); };
    for (Success& success : trial.successes) {
      Listener listener(settings, success.attack, machines, listener_random(experiment.seed, i));
      synchronize(experiment, i, &listener);
      const std::lock_guard lock(mutex);
      if (!listener.find(is_right).empty()) ++success.recovered;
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
  trial.input_bytes = trial.steps.mean *
                      ratio(InputBatch::packed_size(settings, experiment.batch), experiment.batch);
  for (Success& success : trial.successes) {
    success.interval = confidence_interval(success.recovered, trial.converged);
  }
  return trial;
}

}  // namespace treekey::lab
