#include "lab/experiments/reconciliation.hpp"

#include <algorithm>
#include <array>
#include <numeric>

#include "common/tpm/machine.hpp"
#include "common/util/fail.hpp"

namespace treekey::lab {
namespace {

using BitString = std::vector<bool>;

Settings settings_for(std::size_t bits, std::size_t weight_bits, std::size_t k) {
  const std::size_t most = k * Settings::max_n * weight_bits;
  if (bits < 1 || bits > most) {
    reject(
        "{} bits do not fit: {} units with {} bits a weight take 1 to {}; change the length, --k "
        "or --weight-bits",
        bits, k, weight_bits, most);
  }
  const std::size_t n = (bits - 1) / (k * weight_bits) + 1;
  return {static_cast<int>(k), 1 << (weight_bits - 1), 1, static_cast<int>(n)};
}

Weights to_weights(const BitString& bits, const Layout& layout) {
  Weights weights(layout.settings().size());
  for (std::size_t i = 0, at = 0; i < weights.size(); ++i) {
    int u = 0;
    for (std::size_t j = 0; j < layout.weight_bits(); ++j, ++at) {
      u = 2 * u + static_cast<int>(at < bits.size() && bits[at]);
    }
    weights[i] = static_cast<std::int8_t>(u - layout.settings().l());
  }
  return weights;
}

BitString to_bit_string(WeightView weights, const Layout& layout) {
  const std::size_t b = layout.weight_bits();
  BitString bits(layout.bits());
  for (std::size_t at = 0; at < bits.size(); ++at) {
    bits[at] = ((weights[at / b] + layout.settings().l()) >> (b - 1 - at % b) & 1) != 0;
  }
  return bits;
}

/// The machine clips at L, but the bits reach only L-1.
void cap(Weights& weights, int l) {
  const auto most = static_cast<std::int8_t>(l - 1);
  for (std::int8_t& weight : weights) weight = std::min(weight, most);
}

/// Follows every value that each weight may have started with through the same updates.
class Origins {
 public:
  explicit Origins(const Layout& layout)
      : settings_(layout.settings()), real_(to_weights(BitString(layout.bits(), true), layout)) {
    for (int u = 0; u < 2 * settings_.l(); ++u) {
      Weights& weights = ends_.emplace_back(settings_.size() + kernel::padding);
      for (std::size_t i = 0; i < real_.size(); ++i) {
        weights[i] = static_cast<std::int8_t>(without_padding(u, i) - settings_.l());
      }
    }
  }

  void follow(const InputBatch& inputs, WeightView directions) {
    for (Weights& weights : ends_) {
      kernel::update(settings_, weights.data(), inputs.values().data(), 1, directions.data());
      cap(weights, settings_.l());
    }
  }

  [[nodiscard]] double entropy() const {
    double total = 0;
    std::vector<double> chances;
    for (std::size_t i = 0; i < real_.size(); ++i) {
      chances.assign(ends_.size(), 0);
      for (const Weights& weights : ends_) {
        chances[without_padding(weights[i] + settings_.l(), i)] += ratio(1, ends_.size());
      }
      total += shannon_entropy(chances);
    }
    return total;
  }

 private:
  [[nodiscard]] int without_padding(int u, std::size_t i) const {
    return u & (real_[i] + settings_.l());
  }

  Settings settings_;
  Weights real_;               // of a string of ones, and so a mask of the bits that are no padding
  std::vector<Weights> ends_;  // for each first value
};

struct Reconciled {
  std::uint64_t steps = 0;
  double entropy = 0;
  BitString bits;
};

std::optional<Reconciled> learn_until_equal(const BitString& first, const BitString& second,
                                            const Layout& layout, Random& random) {
  const Settings& settings = layout.settings();
  Weights ours = to_weights(first, layout);
  Weights theirs = to_weights(second, layout);
  Origins origins(layout);
  InputBatch inputs(settings, 1);
  std::string packed;
  std::uint64_t steps = 0;
  for (; ours != theirs; ++steps) {
    if (steps == settings.step_limit()) return std::nullopt;
    // As followers, both turn a zero field into -1.
    Machine we(settings, Role::follower, ours);
    Machine they(settings, Role::follower, theirs);
    inputs.draw(random, packed);
    const ByteView our_output = we.evaluate(inputs);
    we.learn(inputs, they.evaluate(inputs));
    they.learn(inputs, our_output);
    origins.follow(inputs, we.directions());
    std::ranges::copy(we.weights(), ours.begin());
    std::ranges::copy(they.weights(), theirs.begin());
    cap(ours, settings.l());
    cap(theirs, settings.l());
  }
  return Reconciled{steps, origins.entropy(), to_bit_string(ours, layout)};
}

/// N·h(P), by Shannon.
double least_disclosure(const Reconciliation& result) {
  const std::array chances{result.error_rate, 1 - result.error_rate};
  return static_cast<double>(result.layout.bits()) * shannon_entropy(chances);
}

}  // namespace

Layout::Layout(std::size_t bits, std::size_t weight_bits, std::size_t k)
    : bits_(bits), weight_bits_(weight_bits), settings_(settings_for(bits, weight_bits, k)) {}

std::optional<double> Reconciliation::efficiency() const {
  const double least = least_disclosure(*this);
  return least > 0 ? std::optional(steps.mean / least) : std::nullopt;
}

double Reconciliation::cascade_left() const {
  return static_cast<double>(layout.bits()) - 1.2 * least_disclosure(*this);
}

Reconciliation reconcile(Experiment experiment, const Layout& layout, double error_rate) {
  experiment.settings = layout.settings();
  std::vector<std::optional<Reconciled>> runs(experiment.runs);
  in_parallel("reconciling", runs.size(), experiment.threads, [&](std::size_t run) {
    constexpr std::uint64_t grain = std::uint64_t{1} << 40;
    SeededRandom random(experiment.seed, run);
    BitString first(layout.bits());
    BitString second(layout.bits());
    for (std::size_t i = 0; i < first.size(); ++i) {
      first[i] = random.below(2) == 1;
      second[i] = first[i] != (ratio(random.below(grain), grain) < error_rate);
    }
    runs[run] = learn_until_equal(first, second, layout, random);
    if (runs[run]) runs[run]->bits = BitString();
  });

  Reconciliation result{.experiment = experiment, .layout = layout, .error_rate = error_rate};
  std::vector<std::uint64_t> steps;
  for (const auto& run : runs) {
    if (!run) continue;
    steps.push_back(run->steps);
    result.entropy_left += run->entropy;
  }
  if (steps.empty()) return result;
  result.converged = steps.size();
  result.entropy_left /= static_cast<double>(steps.size());
  result.steps = summarize(steps);
  return result;
}

Reconciliation reconcile(const BitString& first, const BitString& second, const Layout& layout,
                         std::uint64_t seed) {
  SeededRandom random(seed);
  const auto run = learn_until_equal(first, second, layout, random);
  if (!run) {
    fail(ErrorCode::failed, "the strings still differ after {} steps; lower --k or --weight-bits",
         layout.settings().step_limit());
  }
  const auto errors = std::inner_product(first.begin(), first.end(), second.begin(), 0,
                                         std::plus<>(), std::not_equal_to<>());
  return {.experiment = {.settings = layout.settings(), .runs = 1, .seed = seed},
          .layout = layout,
          .error_rate = ratio(errors, first.size()),
          .converged = 1,
          .steps = summarize({run->steps}),
          .entropy_left = run->entropy,
          .result = run->bits};
}

}  // namespace treekey::lab
