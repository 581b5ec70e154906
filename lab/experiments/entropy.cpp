#include "lab/experiments/entropy.hpp"

#include <algorithm>
#include <bitset>
#include <cmath>
#include <numeric>
#include <unordered_map>

#include "common/tpm/equalization.hpp"
#include "common/util/fail.hpp"

// Algorithm 1 turns each group of 2L+1 weights into a permutation that starts with -L. After that
// it keeps a weight whose value is still unused in the group, and replaces any other by the least
// unused value. So the groups are independent, and the chance of each output is known exactly.
namespace treekey::lab {
namespace {

/// The values that a group has used, counted from -L.
using Used = std::bitset<2 * Settings::max_l + 1>;
/// The bits in the first 0, 1 … 2L+1 weights of a group.
using Prefixes = std::vector<double>;

constexpr int largest_exact_l = 8;

/// The chance of each value to come next.
Distribution next_shares(const Distribution& shares, const Used& used) {
  Distribution next(shares.size());
  std::size_t least = 0;
  while (used[least]) ++least;
  for (std::size_t value = 0; value < shares.size(); ++value) {
    next[used[value] || used.none() ? least : value] += shares[value];
  }
  return next;
}

/// The mean surprise of groups drawn from `shares` and put through the real Algorithm 1.
Prefixes shannon_prefixes(const Distribution& shares, std::uint64_t seed) {
  constexpr std::uint64_t stream = std::uint64_t{1} << 62;  // far from any run's
  constexpr std::uint64_t resolution = std::uint64_t{1} << 53;
  const std::size_t samples = 500'000 / shares.size();
  const int l = static_cast<int>(shares.size() / 2);
  Distribution cumulative(shares.size() - 1);
  std::partial_sum(shares.begin(), shares.end() - 1, cumulative.begin());
  SeededRandom random(seed, stream);

  Prefixes bits(shares.size() + 1);
  Weights group(shares.size());
  for (std::size_t sample = 0; sample < samples; ++sample) {
    for (std::int8_t& weight : group) {
      const double point = ratio(random.below(resolution), resolution);
      weight = static_cast<std::int8_t>(std::ranges::upper_bound(cumulative, point) -
                                        cumulative.begin() - l);
    }
    Used used;
    double surprise = 0;
    for (const std::int8_t weight : equalize(group, l)) {
      surprise -= std::log2(next_shares(shares, used)[weight + l]);
      bits[used.set(weight + l).count()] += ratio(surprise, samples);
    }
  }
  return bits;
}

/// The surprise of the likeliest prefix, by dynamic programming over the sets of used values.
/// Beyond L = 8 there are too many sets, and only the likeliest go on.
Prefixes min_prefixes(const Distribution& shares) {
  const std::size_t beam = shares.size() / 2 <= largest_exact_l ? SIZE_MAX : 256;
  using Path = std::pair<Used, double>;
  std::vector<Path> paths{{Used(), 1.0}};
  Prefixes bits{0};
  while (bits.size() <= shares.size()) {
    std::unordered_map<Used, double> longer;
    for (const auto& [used, chance] : paths) {
      const Distribution next = next_shares(shares, used);
      for (std::size_t value = 0; value < next.size(); ++value) {
        if (next[value] == 0) continue;
        double& best = longer[Used(used).set(value)];
        best = std::max(best, chance * next[value]);
      }
    }
    paths.assign(longer.begin(), longer.end());
    std::ranges::sort(paths, std::greater(), &Path::second);
    paths.resize(std::min(paths.size(), beam));
    bits.push_back(-std::log2(paths.front().second));
  }
  return bits;
}

double over_groups(const Prefixes& bits, std::size_t count) {
  const std::size_t group = bits.size() - 1;
  const std::size_t whole = count / group;
  return static_cast<double>(whole) * bits.back() + bits[count % group];
}

}  // namespace

Entropy equalized_entropy(const Distribution& shares, std::size_t count, std::uint64_t seed) {
  return {over_groups(shannon_prefixes(shares, seed), count),
          over_groups(min_prefixes(shares), count)};
}

EntropyReport measure_entropy(const Experiment& experiment) {
  const int l = experiment.settings.l();
  const std::size_t t = experiment.settings.size();
  const std::size_t b = block_size(l);
  if (t < b) reject("K·N is {} weights, but one block takes {} at L={}; raise --n", t, b, l);
  const Simulation simulation = simulate(experiment);
  if (simulation.converged == 0) fail_to_converge(experiment);
  const Distribution& shares = simulation.before;

  // Algorithm 2 keeps its B-th weight at the first i with (B-1)·log₂(2L+1) < i·E(W).
  const auto weights = static_cast<double>(b);
  const double before = (weights - 1) * std::log2(2 * l + 1) / ratio(simulation.formula_bits, t);
  const auto span = static_cast<std::size_t>(std::min(before + 1, static_cast<double>(t)));

  EntropyReport report{experiment, simulation.converged, b};
  const auto add = [&](std::string_view name, Entropy block, bool upper_bound) {
    report.phases.push_back(
        {name, block, {block.shannon / weights, block.min / weights}, upper_bound});
  };
  add("learned",
      {weights * shannon_entropy(shares), -weights * std::log2(std::ranges::max(shares))}, false);
  add("equalized", equalized_entropy(shares, b, experiment.seed), l > largest_exact_l);
  const Entropy kept = equalized_entropy(shares, span, experiment.seed);
  add("kept", kept, true);
  add("hashed", kept, true);
  report.assumptions = {
      "The observer has no transcript. One who has it can learn every weight: see `attack`.",
      "The weights are independent, with the distribution pooled over these runs.",
      fmt::format("A block is the first {} weights of a phase.", b),
      fmt::format("The kept block holds no more than the {} equalized weights it is chosen from, "
                  "with the dropped positions taken as fixed.",
                  span),
      "SHA-256 adds no entropy to a block."};
  return report;
}

}  // namespace treekey::lab
