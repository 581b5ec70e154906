#pragma once

#include <vector>

#include "lab/attacks/listener.hpp"

namespace treekey::lab {

/// The attacks by ordinary machines, which learn at the steps where the two sides agree.
class Population final : public Listener {
 public:
  /// `machines` is their number, or for the genetic attack its cap.
  Population(const Settings& settings, Attack attack, std::size_t machines, Random& random,
             int zero_field = 1);

  void observe(const PublicBatch& batch) override;
  BestGuess best_guess() override;
  WeightView find(const Check& is_right) override;
  [[nodiscard]] std::size_t size() const { return members_.size(); }

 private:
  /// One bit for each hidden unit, set for -1. Its parity is the output.
  using Hidden = unsigned;

  struct Member {
    Hidden own = 0;            // at this step
    Hidden corrected = 0;      // the same, with the weakest unit flipped if the output is wrong
    std::uint64_t misses = 0;  // a bit for each output that it got wrong, the latest lowest
    std::vector<std::int8_t> directions;  // of this batch, in the kernel's order
  };

  /// A step at which the two sides agreed.
  struct Step {
    std::size_t index;
    std::size_t of;  // the steps in the batch
    bool negative;   // the output
  };

  void evaluate(const std::int8_t* inputs, Step step);
  void act(Step step);
  void learn(Member& member, Step step, Hidden hidden) const;
  void update(const InputBatch& inputs);

  [[nodiscard]] Hidden commonest();
  void branch(Step step);
  void select();

  std::int8_t* weights_of(std::size_t member) { return &weights_[member * settings_.size()]; }

  Settings settings_;
  Attack attack_;
  std::size_t machines_;
  int least_positive_;  // the smallest field that gives +1
  std::vector<Member> members_;
  std::vector<std::int8_t> weights_;  // member by member, with room for `machines_` and padding
  std::vector<std::int32_t> fields_;
  std::vector<std::uint32_t> votes_;  // for each hidden vector
  std::uint64_t agreed_ = 0;          // steps so far
};

}  // namespace treekey::lab
