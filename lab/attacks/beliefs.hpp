#pragma once

#include <boost/align/aligned_allocator.hpp>
#include <cstdint>
#include <vector>

#include "common/tpm/settings.hpp"

/// The Bayes listener's inner loops, compiled for every instruction set that Highway knows. Each
/// class covers one hidden unit, and takes its inputs `x` with zeros up to padded(N).
namespace treekey::lab {

/// The weights that are worked on side by side, one to a lane.
constexpr std::size_t lanes = 8;

constexpr std::size_t padded(std::size_t n) { return (n + lanes - 1) / lanes * lanes; }

using Floats = std::vector<float, boost::alignment::aligned_allocator<float, 64>>;

/// A share from 0 to 1, as a byte.
constexpr int whole_share = 127;

struct Field {
  double mean = 0;
  double variance = 0;
};

/// A distribution for each weight, taken as independent of the others. All start uniform.
struct Beliefs {
  explicit Beliefs(const Settings& settings);

  [[nodiscard]] Field field(const std::int8_t* x) const;

  /// Takes in evidence Z about the field, given as Z′/Z and Z″/Z at the field's mean.
  void weigh(const std::int8_t* x, double first, double second);

  /// With this chance, adds the inputs times `direction` and clips. `unclipped` gets the share of
  /// each distribution that no bound stopped.
  void move(const std::int8_t* x, int direction, double chance, std::int8_t* unclipped);

  [[nodiscard]] double chance(std::size_t weight, int value) const;

  int l;
  int m;
  Floats mass;                   // for each `lanes` weights: value by value, from -L
  Floats scale, mean, variance;  // of each weight; `scale` turns its mass into chances
};

/// How the log-likelihood of all later outputs depends on each weight, carried backwards in time.
struct Hindsight {
  explicit Hindsight(const Settings& settings) : slopes(padded(settings.n())) {}

  /// Back over an output, whose log-likelihood has these derivatives in the field.
  void before_output(const std::int8_t* x, double first, double second);

  /// Back over a move. A weight at a bound forgets where it came from.
  void before_move(const std::int8_t* unclipped);

  /// The slope for a shift of the weights by `x`.
  [[nodiscard]] double slope(const std::int8_t* x) const;

  Floats slopes;
  double curvature = 0;  // in a typical field
};

}  // namespace treekey::lab
