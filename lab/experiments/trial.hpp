#pragma once

#include <optional>

#include "lab/experiments/simulation.hpp"

namespace treekey::lab {

struct Success {
  Attack attack = Attack::geometric;
  std::size_t recovered = 0;       ///< runs in which some guess had all the weights
  std::size_t at_first_guess = 0;  ///< those of them that took no second guess
  Interval interval;               ///< of the rate among the runs that converged
};

/// Attacks on the same runs, beside what those runs cost the two sides.
struct Trial {
  Experiment experiment;
  Effort effort;  ///< for each component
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

Trial run_trial(const Experiment& experiment, std::span<const Attack> attacks, Effort effort);

}  // namespace treekey::lab
