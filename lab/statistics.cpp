#include "lab/statistics.hpp"

#include <algorithm>
#include <boost/math/special_functions/beta.hpp>
#include <boost/math/special_functions/gamma.hpp>
#include <cassert>
#include <numeric>

namespace treekey::lab {
namespace {

namespace math = boost::math;

// Long doubles would add nothing that is printed, and their code is slow to compile.
constexpr math::policies::policy<math::policies::promote_double<false>> in_doubles;

}  // namespace

Summary summarize(std::vector<std::uint64_t> values) {
  assert(!values.empty());
  std::ranges::sort(values);
  const auto percentile = [&](std::size_t p) { return values[(values.size() * p + 99) / 100 - 1]; };
  return {.mean = ratio(std::reduce(values.begin(), values.end()), values.size()),
          .median = percentile(50),
          .p99 = percentile(99)};
}

Interval confidence_interval(std::size_t successes, std::size_t trials) {
  constexpr double tail = 0.025;
  const auto hits = static_cast<double>(successes);
  const auto misses = static_cast<double>(trials - successes);
  return {.low = hits == 0 ? 0 : math::ibeta_inv(hits, misses + 1, tail, in_doubles),
          .high = misses == 0 ? 1 : math::ibeta_inv(hits + 1, misses, 1 - tail, in_doubles)};
}

double binomial_tail(std::size_t count, std::size_t trials, double p) {
  if (count == 0) return 1;
  return math::ibeta(static_cast<double>(count), static_cast<double>(trials - count + 1), p,
                     in_doubles);
}

double chi_squared_tail(double statistic, double degrees) {
  // Far below its mean the tail is 1 to the last digit, and Boost would overflow on the way there.
  if (statistic <= 0 || (degrees > 300 && statistic < degrees / 10)) return 1;
  return math::gamma_q(degrees / 2, statistic / 2, in_doubles);
}

double goodness_of_fit(std::span<const std::size_t> counts, std::span<const double> probabilities) {
  const auto total = static_cast<double>(std::reduce(counts.begin(), counts.end()));
  double statistic = 0;
  for (std::size_t i = 0; i < counts.size(); ++i) {
    const double expected = total * probabilities[i];
    statistic += std::pow(static_cast<double>(counts[i]) - expected, 2) / expected;
  }
  return chi_squared_tail(statistic, static_cast<double>(counts.size() - 1));
}

double shannon_entropy(std::span<const double> probabilities) {
  double entropy = 0;
  for (const double p : probabilities) entropy -= p > 0 ? p * std::log2(p) : 0;
  return entropy;
}

}  // namespace treekey::lab
