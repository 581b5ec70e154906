#pragma once

#include "lab/experiments/simulation.hpp"
#include "lab/nist/assessment.hpp"

/// The evaluation in Stypiński and Niemiec, "Weight Equalization Algorithm for Tree Parity
/// Machines": K=3, L=8, N=60, Hebbian, at M = 1, 3 and 5.
namespace treekey::lab {

/// A million bits from one point of the algorithm, and what SP 800-22 makes of them.
struct Stream {
  std::string_view name;  ///< before, equalized, hashed or after
  std::size_t runs = 0;   ///< that it took
  nist::Assessment assessment;
  std::vector<nist::PValues> published;  ///< test by test; empty if the paper lacks this stream
};

struct Reproduction {
  Simulation simulation;
  double published_extreme_share = 0;
  double published_max_deviation = 0;
  std::vector<Stream> streams;
};

/// Drops the zeros, and writes the rank of each other weight among -8 … -1, 1 … 8 as 4 bits, the
/// least significant first.
void append_nibbles(WeightView weights, std::vector<bool>& bits);

/// One for each M. Of `experiment`, the runs, seed and threads apply.
std::vector<Reproduction> reproduce_paper(Experiment experiment);

}  // namespace treekey::lab
