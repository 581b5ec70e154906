#pragma once

#include <array>
#include <functional>
#include <vector>

#include "common/tpm/machine.hpp"

namespace treekey::lab {

/// All that crosses the wire for one batch. A Listener is given nothing else.
struct PublicBatch {
  const InputBatch& inputs;
  ByteView leader_outputs;
  ByteView follower_outputs;
};

/// Simple, geometric and genetic are from Klimov, Mityagin and Shamir (2002), and majority is from
/// Shacham and others (2004).
enum class Attack : std::uint8_t { simple, geometric, majority, genetic };

inline constexpr std::array<Attack, 4> all_attacks{Attack::simple, Attack::geometric,
                                                   Attack::majority, Attack::genetic};

std::string_view to_string(Attack attack);
Attack parse_attack(std::string_view name);

/// Randomness for a listener, from a stream that no honest side of any run uses.
SeededRandom listener_random(std::uint64_t seed, std::uint64_t run);

/// A passive attacker: a population of machines that learn from a public transcript.
class Listener {
 public:
  /// `machines` is the population, or for the genetic attack its cap. `random` is for the first
  /// weights. It is no seed, since the seed of a simulated run also gives the two sides' weights.
  Listener(const Settings& settings, Attack attack, std::size_t machines, Random&& random);

  void observe(const PublicBatch& batch);

  /// The weights of the first machine that `is_right` accepts, or an empty view.
  [[nodiscard]] WeightView find(const std::function<bool(WeightView)>& is_right) const;
  [[nodiscard]] std::size_t population() const { return members_.size(); }

 private:
  /// One bit for each hidden unit, set for -1. Its parity is the output.
  using Hidden = unsigned;

  struct Member {
    Hidden own = 0;        // at this step
    Hidden corrected = 0;  // the same, with the weakest unit flipped if the output is wrong
    unsigned misses = 0;   // a bit for each output that it got wrong, the latest lowest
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
  std::vector<Member> members_;
  std::vector<std::int8_t> weights_;  // member by member, with room for `machines_` and padding
  std::vector<std::int32_t> fields_;
  std::vector<std::uint32_t> votes_;  // for each hidden vector
  std::uint64_t agreed_ = 0;          // steps so far
};

}  // namespace treekey::lab
