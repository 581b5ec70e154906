#pragma once

#include <queue>
#include <span>

#include "common/tpm/machine.hpp"
#include "lab/attacks/beliefs.hpp"

namespace treekey::lab {

/// The weights that some beliefs allow, in the order of their chance.
class Guesses {
 public:
  Guesses(std::span<const Beliefs> units, std::size_t n);

  /// The number of weights that the likeliest guess is expected to have wrong.
  [[nodiscard]] double doubt() const { return doubt_; }

  /// Empty once only guesses of no real chance are left.
  Weights next();

 private:
  /// Another value for one weight than its likeliest.
  struct Change {
    double cost;  // by how much the logarithm of the chance falls
    std::size_t weight;
    std::int8_t value;
  };

  struct Candidate {
    double cost = 0;
    std::vector<std::size_t> changes;  // ascending

    bool operator<(const Candidate& other) const { return cost > other.cost; }
  };

  void queue_successors(const Candidate& candidate);

  Weights likeliest_;
  double doubt_ = 0;
  std::vector<Change> changes_;  // the cheapest first
  std::priority_queue<Candidate> queue_;
};

}  // namespace treekey::lab
