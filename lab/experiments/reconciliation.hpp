#pragma once

#include <optional>
#include <vector>

#include "lab/runs.hpp"
#include "lab/statistics.hpp"

/// Mutual learning that makes two nearly equal strings of bits equal, after Niemiec, "Error
/// correction in quantum cryptography based on artificial neural networks".
namespace treekey::lab {

/// How a string becomes a machine. Each `weight_bits` bits, the highest first, are a number u that
/// gives the weight u - L. Zeros fill up the last weights.
class Layout {
 public:
  static constexpr std::size_t most_weight_bits = 6;

  /// Rejects a length that no machine has room for.
  Layout(std::size_t bits, std::size_t weight_bits, std::size_t k);

  [[nodiscard]] std::size_t bits() const { return bits_; }
  [[nodiscard]] std::size_t weight_bits() const { return weight_bits_; }
  [[nodiscard]] std::size_t padding() const { return settings_.size() * weight_bits_ - bits_; }
  [[nodiscard]] const Settings& settings() const { return settings_; }

 private:
  std::size_t bits_;
  std::size_t weight_bits_;
  Settings settings_;
};

/// Everything is a mean over the runs that converged.
struct Reconciliation {
  Experiment experiment;
  Layout layout;
  double error_rate = 0;
  std::size_t converged = 0;
  Summary steps;             ///< each discloses one bit
  double entropy_left = 0;   ///< in bits, for a listener who knows which units moved
  std::vector<bool> result;  ///< of two given strings

  /// The bits disclosed, over the least that any method must disclose. None without errors.
  [[nodiscard]] std::optional<double> efficiency() const;
  /// The entropy that Cascade would leave, at its usual efficiency of 1.2.
  [[nodiscard]] double cascade_left() const;
};

/// Of random strings, whose bits differ independently with the chance `error_rate`. The layout
/// replaces the experiment's settings.
Reconciliation reconcile(Experiment experiment, const Layout& layout, double error_rate);

/// Of two strings of the layout's length. Fails if they do not converge.
Reconciliation reconcile(const std::vector<bool>& first, const std::vector<bool>& second,
                         const Layout& layout, std::uint64_t seed);

}  // namespace treekey::lab
