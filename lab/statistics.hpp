#pragma once

#include <cstdint>
#include <span>
#include <vector>

namespace treekey::lab {

template <typename Top, typename Bottom>
constexpr double ratio(Top top, Bottom bottom) {
  return static_cast<double>(top) / static_cast<double>(bottom);
}

struct Summary {
  double mean = 0;
  std::uint64_t median = 0;
  std::uint64_t p99 = 0;
};

/// Of at least one value. The quantiles are by nearest rank.
Summary summarize(std::vector<std::uint64_t> values);

struct Interval {
  double low = 0;
  double high = 1;
};

/// The two-sided 95% Clopper-Pearson interval, which stays valid at zero successes.
Interval confidence_interval(std::size_t successes, std::size_t trials);

/// The chance of `count` or more events in `trials`, each with probability `p`.
double binomial_tail(std::size_t count, std::size_t trials, double p);

/// The chance that a χ² variable with this many degrees of freedom exceeds `statistic`.
double chi_squared_tail(double statistic, double degrees);

/// The p-value of Pearson's test that `counts` follow `probabilities`.
double goodness_of_fit(std::span<const std::size_t> counts, std::span<const double> probabilities);

/// In bits.
double shannon_entropy(std::span<const double> probabilities);

}  // namespace treekey::lab
