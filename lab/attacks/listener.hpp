#pragma once

#include <array>
#include <functional>
#include <memory>

#include "common/tpm/machine.hpp"

namespace treekey::lab {

/// All that crosses the wire for one batch. A Listener is given nothing else.
struct PublicBatch {
  const InputBatch& inputs;
  ByteView leader_outputs;
  ByteView follower_outputs;

  /// The leader's, as -1 or +1.
  [[nodiscard]] int output(std::size_t step) const { return sign(leader_outputs, step); }
  [[nodiscard]] bool agreed(std::size_t step) const {
    return output(step) == sign(follower_outputs, step);
  }

 private:
  static int sign(ByteView bits, std::size_t i) { return 1 - 2 * (bits[i / 8] >> i % 8 & 1); }
};

/// Whether a unit that learns from this output adds its inputs (+1) or subtracts them (-1).
constexpr int direction_of(Rule rule, int output) {
  if (rule == Rule::random_walk) return 1;
  return rule == Rule::hebbian ? output : -output;
}

/// Simple, geometric and genetic are from Klimov, Mityagin and Shamir (2002), and majority is from
/// Shacham and others (2004).
enum class Attack : std::uint8_t { simple, geometric, majority, genetic, bayes };

inline constexpr std::array published_attacks{Attack::simple, Attack::geometric, Attack::majority,
                                              Attack::genetic};

std::string_view to_string(Attack attack);
Attack parse_attack(std::string_view name);

/// What a listener may spend.
struct Effort {
  std::size_t machines = 1;  ///< each is one guess of the weights
  std::size_t passes = 8;  ///< over the transcript, for each round of the Bayes listener's guesses
};

/// The weights that a listener thinks likeliest, and how well it followed the end of the run.
struct BestGuess {
  static constexpr std::size_t most_outputs = 64;

  Weights weights;
  std::size_t outputs = 0;    ///< the leader's last outputs on which the listener was judged
  std::size_t predicted = 0;  ///< those that its weights at that step gave too

  /// Even a listener that ends with the right weights may have missed a few before it caught up.
  [[nodiscard]] bool is_plausible() const { return 10 * predicted >= 9 * most_outputs; }
};

/// Hears the public part of a run, batch by batch.
class Observer {
 public:
  virtual ~Observer() = default;

  virtual void observe(const PublicBatch& batch) = 0;
};

/// A passive attacker on one machine.
class Listener : public Observer {
 public:
  using Check = std::function<bool(WeightView)>;

  /// Once all is observed, where there is nothing to check a guess against.
  virtual BestGuess best_guess() = 0;
  /// Once all is observed: the first guess that `is_right` accepts, or an empty view.
  virtual WeightView find(const Check& is_right) = 0;
};

/// The bytes that the listeners of one run may take.
constexpr std::size_t most_memory = std::size_t{1} << 30;

std::uint64_t memory_needed(const Settings& settings, Attack attack, std::size_t machines);

/// Rejects an attack that needs more than `most_memory`, with a listener for each component.
void check_memory(const Settings& settings, Attack attack, std::size_t machines,
                  std::size_t components = 1);

/// Randomness for a listener, from a stream that no honest side of any run uses.
SeededRandom listener_random(std::uint64_t seed, std::uint64_t run);

/// `random` is for the first weights. It is no seed, since the seed of a simulated run also gives
/// the two sides' weights. `zero_field` is the hidden output that the leader gives for a zero
/// field.
std::unique_ptr<Listener> make_listener(const Settings& settings, Attack attack, Effort effort,
                                        Random& random, int zero_field = 1);

}  // namespace treekey::lab
