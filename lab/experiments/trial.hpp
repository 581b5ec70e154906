#pragma once

#include <optional>

#include "lab/experiments/simulation.hpp"

namespace treekey::lab {

struct Success {
  Attack attack = Attack::geometric;
  std::size_t recovered = 0;  ///< runs in which some machine ended with all the weights
  Interval interval;          ///< of the rate among the runs that converged
};

/// Attacks on the same runs, beside what those runs cost the two sides.
struct Trial {
  Experiment experiment;
  std::size_t machines = 1;
  std::size_t converged = 0;
  Summary steps;
  std::optional<double> seconds;  ///< median processor time for both sides to learn and equalize
  double input_bytes = 0;         ///< mean size of the packed inputs
  std::vector<Success> successes;

  [[nodiscard]] double rate(const Success& success) const {
    return ratio(success.recovered, converged);
  }
  [[nodiscard]] const Success& best() const;
};

Trial run_trial(const Experiment& experiment, std::span<const Attack> attacks,
                std::size_t machines);

}  // namespace treekey::lab
