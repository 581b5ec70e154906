#pragma once

#include "lab/experiments/simulation.hpp"

namespace treekey::lab {

/// In bits.
struct Entropy {
  double shannon = 0;
  double min = 0;
};

struct Phase {
  std::string_view name;
  Entropy block;  ///< of the B weights that make the first 256-bit block
  Entropy weight;
  bool upper_bound = false;
};

struct EntropyReport {
  Experiment experiment;
  std::size_t converged = 0;
  std::size_t block_size = 0;
  std::vector<Phase> phases;
  std::vector<std::string> assumptions;
};

/// The entropy of the first `count` weights that Algorithm 1 makes of independent weights with
/// this distribution. Shannon's is sampled, to about 0.1 bit a block. The min-entropy is exact up
/// to L = 8, and an upper bound beyond.
Entropy equalized_entropy(const Distribution& shares, std::size_t count, std::uint64_t seed);

EntropyReport measure_entropy(const Experiment& experiment);

}  // namespace treekey::lab
