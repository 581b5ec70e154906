#pragma once

#include <optional>

#include "lab/experiments/simulation.hpp"
#include "lab/input/step_table.hpp"

/// Runs as tables of steps: recording our own, and playing anyone's to a listener.
namespace treekey::lab {

struct Recording {
  StepTable table;
  Weights weights;  ///< that both sides ended with
};

/// The first run of an experiment. Throws if it does not converge.
Recording record_first_run(const Experiment& experiment);

/// What a table does not say of the machines that made it.
struct TableMachine {
  std::size_t k = Settings().k();
  int l = Settings().l();
  std::optional<std::size_t> n;  ///< follows from the columns, and is only checked
  std::optional<int> m;          ///< follows from the largest input, and is only checked
  Rule rule = Settings().rule();
  std::size_t batch = 1;
  int zero_field = 1;  ///< the leader's hidden output for a field of zero
};

struct TableGuess {
  Settings settings;
  std::size_t steps = 0;
  Attack attack = Attack::bayes;
  std::size_t machines = 0;
  BestGuess best;  ///< of the leader's weights after the last step
};

/// Throws ErrorCode::invalid if the table does not fit the machine.
TableGuess guess_weights(const StepTable& table, const TableMachine& machine, Attack attack,
                         Effort effort, std::uint64_t seed);

}  // namespace treekey::lab
