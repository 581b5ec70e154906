#pragma once

#include <deque>
#include <set>

#include "lab/attacks/guesses.hpp"
#include "lab/attacks/listener.hpp"

namespace treekey::lab {

/// A listener that keeps a distribution for each of the leader's weights, and uses no randomness.
/// What it cannot see is which units moved. So it goes over the transcript again and again:
/// forwards to follow the weights, and backwards to ask what later outputs say about each move.
/// docs/internals/attacks.md has the formulas.
class Bayes final : public Listener {
 public:
  Bayes(const Settings& settings, Effort effort, int zero_field = 1);

  /// The most bytes that it takes, apart from its guesses.
  static std::size_t memory(const Settings& settings);

  void observe(const PublicBatch& batch) override;
  BestGuess best_guess() override;
  WeightView find(const Check& is_right) override;

 private:
  /// What is thought of one unit at one step.
  struct Verdict {
    double evidence = 0;  // the log-odds that later outputs give for a move
    double matches = 0;   // the chance that its hidden output is the public one, so that it moves
    double first = 0;     // Z′/Z, where Z is the chance of the output given the field's mean
    double second = 0;    // Z″/Z
  };

  struct Step {
    int output = 0;
    int direction = 0;       // 0 where the two sides differed, and nothing moved
    bool predicted = false;  // the fields' means gave the output, in the latest pass
    std::vector<std::int8_t> inputs, unclipped;  // unit by unit, padded
    std::vector<Verdict> verdicts;
  };

  using Batch = std::vector<Step>;
  using Units = std::vector<Beliefs>;

  void judge(std::span<const Field> fields, Step& step) const;
  void forwards(Units& units, Batch& batch) const;
  void backwards(std::vector<Hindsight>& units, Batch& batch) const;
  Guesses pass();
  [[nodiscard]] std::size_t rounds() const;

  Settings settings_;
  Effort effort_;
  double zero_shift_;  // added to a field, so that zero falls on the side of its hidden output
  std::size_t width_;  // of a unit's inputs, padded
  std::deque<Batch> recent_;  // the part of the transcript that each pass goes over
  Units start_;               // before it
  bool judged_ = false;       // a pass has left its verdicts in it
  std::set<Weights> tried_;
};

}  // namespace treekey::lab
