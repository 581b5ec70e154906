#include <fmt/format.h>

#include <algorithm>
#include <cmath>

#include "common/tpm/equalization.hpp"
#include "common/util/encoding.hpp"
#include "lab/report/results.hpp"

namespace treekey::lab {
namespace {

std::string heading(const Experiment& experiment, std::size_t converged) {
  std::string machine = to_string(experiment.settings);
  if (experiment.components > 1) machine += fmt::format(", {} components", experiment.components);
  return fmt::format("{}, batch {}, seed {}: {} runs, {} did not converge\n", machine,
                     experiment.batch, experiment.seed, experiment.runs,
                     experiment.runs - converged);
}

std::string spent(const Trial& trial, Attack attack) {
  const std::size_t count = trial.effort.machines;
  const auto [one, many] =
      attack == Attack::bayes ? std::pair("guess", "guesses") : std::pair("machine", "machines");
  return fmt::format("{} {}{}", count, count == 1 ? one : many,
                     trial.experiment.components > 1 ? " for each component" : "");
}

std::string steps_line(const Summary& steps) {
  return fmt::format("steps to synchronize: mean {:.1f}, median {}, p99 {}\n", steps.mean,
                     steps.median, steps.p99);
}

std::string phase(std::string_view name, WeightView weights) {
  std::string text = fmt::format("{} ({}):", name, weights.size());
  for (const int weight : weights) text += fmt::format(" {}", weight);
  return text + "\n";
}

std::string unit_by_unit(WeightView weights, std::size_t n) {
  std::string text;
  for (std::size_t i = 0; i < weights.size(); ++i) {
    text += fmt::format("{}{}", int{weights[i]}, (i + 1) % n == 0 ? '\n' : ' ');
  }
  return text;
}

std::string one_stream(const nist::Outcome& outcome) {
  const nist::PValues& p = outcome.p_values;
  if (p.size() == 1) return fmt::format("p = {:.6f}", p[0]);
  if (p.size() == 2) return fmt::format("p = {:.6f}, {:.6f}", p[0], p[1]);
  return fmt::format("{} of {} p-values under 0.01, the smallest {:.6f}",
                     std::ranges::count(outcome.checks, 0, &nist::Check::passed), p.size(),
                     std::ranges::min(p));
}

std::string many_streams(const nist::Outcome& outcome) {
  const std::vector<nist::Check>& checks = outcome.checks;
  std::string text =
      fmt::format("{} of {} streams pass",
                  std::ranges::min(checks, {}, &nist::Check::passed).passed, outcome.streams);
  if (const auto least = std::ranges::min(checks, {}, &nist::Check::uniformity).uniformity) {
    text += fmt::format(", uniformity p = {:.6f}", *least);
  } else {
    text += ", too few to judge uniformity";
  }
  return checks.size() > 1 ? fmt::format("{} (the worst of {})", text, checks.size()) : text;
}

}  // namespace

std::string to_digits(const std::vector<bool>& bits) {
  std::string digits;
  for (const bool bit : bits) digits += bit ? '1' : '0';
  return digits;
}

std::string to_text(const Equalization& result) {
  const std::string phases = phase("weights", result.weights) +
                             phase("equalized", result.equalized) + phase("kept", result.kept);
  if (result.secret.empty()) {
    return fmt::format("{}secret: empty, since a block takes {} kept weights at L={}\n", phases,
                       block_size(result.l), result.l);
  }
  return fmt::format("{}secret ({} bits): {}\n", phases, 8 * result.secret.size(),
                     to_hex(result.secret.bytes()));
}

std::string to_text(const Simulation& result) {
  std::string text = heading(result.experiment, result.converged);
  if (result.converged == 0) return text;
  text += steps_line(result.steps) +
          fmt::format(
              "share of weights at ±L: {:.4f}\n"
              "largest deviation from uniform after equalization: {:.4f}\n"
              "secret: {:.1f} bits by the paper's formula, {:.1f} after substitution\n\n"
              "weight  before   after\n",
              result.extreme_share, result.max_deviation_after, result.formula_bits,
              result.secret_bits);
  constexpr double longest_bar = 40;
  const double largest = std::ranges::max(result.before);
  const int l = result.experiment.settings.l();
  for (int weight = -l; weight <= l; ++weight) {
    const double share = result.before[weight + l];
    text += fmt::format("{:6}  {:.4f}  {:.4f}  {}\n", weight, share, result.after[weight + l],
                        std::string(std::lround(longest_bar * share / largest), '#'));
  }
  if (!result.recorded.empty()) {
    text += "\nthe recorded run ended with these weights:\n" +
            unit_by_unit(result.recorded, result.experiment.settings.n());
  }
  return text;
}

std::string to_text(const nist::Assessment& result) {
  std::string text = fmt::format("{} × {} bits", result.streams, result.stream_bits);
  text += result.unused_bits > 0 ? fmt::format(", {} more unused\n", result.unused_bits) : "\n";
  for (const nist::Outcome& outcome : result.outcomes) {
    std::string detail = outcome.reason;
    if (outcome.streams > 0) {
      detail = result.streams == 1 ? one_stream(outcome) : many_streams(outcome);
    }
    text += fmt::format("{:24} {:15} {}\n", outcome.name, to_string(outcome.verdict), detail);
  }
  return text;
}

std::string to_text(const Trial& result) {
  std::string text = heading(result.experiment, result.converged);
  if (result.converged == 0) return text;
  for (const Success& success : result.successes) {
    text += fmt::format("{} attack, {}: all weights recovered in {} of {} runs, ",
                        to_string(success.attack), spent(result, success.attack), success.recovered,
                        result.converged);
    const Interval& interval = success.interval;
    text += success.recovered == 0
                ? fmt::format("at most {:.2f}% (95% confidence)\n", 100 * interval.high)
                : fmt::format("{:.1f}% (95% interval {:.1f}% to {:.1f}%)\n",
                              100 * result.rate(success), 100 * interval.low, 100 * interval.high);
  }
  return text;
}

std::string to_text(const EntropyReport& result) {
  std::string text = heading(result.experiment, result.converged) +
                     "\nbits           per weight   per 256-bit block\n"
                     "phase      Shannon     min    Shannon      min\n";
  for (const Phase& row : result.phases) {
    text += fmt::format("{:10} {:7.3f} {:7.3f} {:10.1f} {:8.1f}{}\n", row.name, row.weight.shannon,
                        row.weight.min, row.block.shannon, row.block.min,
                        row.upper_bound ? "  at most" : "");
  }
  text += "\nAssumptions:\n";
  for (const std::string& assumption : result.assumptions) text += "- " + assumption + "\n";
  return text;
}

std::string to_text(const Reconciliation& result) {
  if (!result.result.empty()) return to_digits(result.result) + "\n";
  const Layout& layout = result.layout;
  std::string text = heading(result.experiment, result.converged);
  text += fmt::format("{} bits with {:g}% errors, {} to a weight", layout.bits(),
                      100 * result.error_rate, layout.weight_bits());
  text += layout.padding() > 0
              ? fmt::format(", and {} zeros to fill the machine\n", layout.padding())
              : "\n";
  if (result.converged == 0) return text;
  text += steps_line(result.steps) + fmt::format("bits disclosed: {:.1f}", result.steps.mean);
  if (const auto efficiency = result.efficiency()) {
    text += fmt::format(", an efficiency of {:.2f}", *efficiency);
  }
  return text + fmt::format("\nbits of entropy left: {:.1f}, where Cascade would leave {:.1f}\n",
                            result.entropy_left, std::max(0.0, result.cascade_left()));
}

std::string to_text(const Exchanged& result) { return to_hex(result.secret.bytes()) + "\n"; }

std::string to_text(const Recovery& result) { return to_hex(result.secret.bytes()) + "\n"; }

std::string to_text(const TableGuess& result) {
  return unit_by_unit(result.best.weights, result.settings.n());
}

std::string to_text(const Reproduction& result) {
  const Simulation& simulation = result.simulation;
  std::string text = heading(simulation.experiment, simulation.converged);
  text +=
      fmt::format("  share at ±L {:.3f} (paper {}), largest deviation after {:.4f} (paper {})\n",
                  simulation.extreme_share, result.published_extreme_share,
                  simulation.max_deviation_after, result.published_max_deviation);
  for (const Stream& stream : result.streams) {
    const auto count = [&](nist::Verdict verdict) {
      return std::ranges::count(stream.assessment.outcomes, verdict, &nist::Outcome::verdict);
    };
    text += fmt::format("  {:10} {:2} tests pass, {:2} fail, {} do not apply\n", stream.name,
                        count(nist::Verdict::passes), count(nist::Verdict::fails),
                        count(nist::Verdict::does_not_apply));
  }
  return text;
}

}  // namespace treekey::lab
