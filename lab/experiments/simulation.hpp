#pragma once

#include "lab/attacks/listener.hpp"
#include "lab/runs.hpp"
#include "lab/statistics.hpp"

namespace treekey::lab {

struct Run {
  std::uint64_t steps = 0;
  Weights weights;  ///< component after component; empty if the step limit came first
};

/// Run number `run` of an experiment: two machines learn until their weights are equal. The same
/// arguments give the same run. The `observers`, if any, each hear one component's public part.
Run synchronize(const Experiment& experiment, std::size_t run,
                std::span<Observer* const> observers = {});

/// Throws the error for an experiment in which no run converged.
[[noreturn]] void fail_to_converge(const Experiment& experiment);

/// The share of each value, from -L to L.
using Distribution = std::vector<double>;

Distribution distribution(WeightView weights, int l);

/// Everything is over the runs that converged.
struct Simulation {
  Experiment experiment;
  std::size_t converged = 0;
  Summary steps;
  Distribution before;             ///< pooled over the runs
  Distribution after;              ///< after Algorithm 1, before dropout
  double extreme_share = 0;        ///< at ±L, before
  double max_deviation_after = 0;  ///< from uniform
  double formula_bits = 0;         ///< the mean of the paper's K·N·E(W)
  double secret_bits = 0;          ///< the mean length of the equalized secret
  Weights recorded;  ///< the last weights of the run that was saved as a table, if any
};

Simulation simulate(const Experiment& experiment);

}  // namespace treekey::lab
