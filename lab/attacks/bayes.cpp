#include "lab/attacks/bayes.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <utility>

namespace treekey::lab {
namespace {

/// Times L, this is added to a field's variance, so that even a sure listener can be surprised.
constexpr double spare_variance = 0.01;
/// An update this small is not worth its time.
constexpr double negligible = 1e-3;
/// The largest log-odds that hindsight may give.
constexpr double most_evidence = 5;
/// The share of the old evidence that stays. Without it, the passes swing to and fro.
constexpr double damping = 0.4;
/// With fewer wrong weights than this expected, a guess is worth more than another pass.
constexpr double little_doubt = 0.01;

double mean_square_input(const Settings& settings) {
  return (settings.m() + 1) * (2 * settings.m() + 1) / 6.0;
}

/// The steps that are kept. A weight forgets its past in a time that grows with L²/x².
std::size_t window(const Settings& settings) {
  return Settings::max_batch +
         std::lround(64 * settings.l() * settings.l() / mean_square_input(settings));
}

}  // namespace

Bayes::Bayes(const Settings& settings, Effort effort, int zero_field)
    : settings_(settings),
      effort_(effort),
      zero_shift_(zero_field / 2.0),
      width_(padded(settings.n())),
      start_(settings.k(), Beliefs(settings)) {}

std::size_t Bayes::memory(const Settings& settings) {
  constexpr std::size_t allocator_overhead = 128;
  const std::size_t weights = settings.k() * padded(settings.n());
  const std::size_t step =
      2 * weights + settings.k() * sizeof(Verdict) + sizeof(Step) + allocator_overhead;
  const std::size_t values = weights * (2 * settings.l() + 1);
  constexpr std::size_t value = 2 * sizeof(float) + 48;  // in two beliefs, and as a guess's change
  return (window(settings) + Settings::max_batch) * step + values * value;
}

void Bayes::observe(const PublicBatch& batch) {
  Batch& steps = recent_.emplace_back(batch.inputs.steps());
  const std::int8_t* x = batch.inputs.values().data();
  for (std::size_t i = 0; i < steps.size(); ++i) {
    Step& step = steps[i];
    step.output = batch.output(i);
    step.direction = batch.agreed(i) ? direction_of(settings_.rule(), step.output) : 0;
    step.inputs.resize(settings_.k() * width_);
    if (step.direction != 0) step.unclipped.resize(step.inputs.size());
    step.verdicts.resize(settings_.k());
    for (std::size_t at = 0; at < step.inputs.size(); at += width_, x += settings_.n()) {
      std::copy_n(x, settings_.n(), &step.inputs[at]);
    }
  }
  if (recent_.size() * steps.size() > window(settings_)) {
    forwards(start_, recent_.front());
    recent_.pop_front();
  }
}

// Each field is taken as normal. The hidden outputs must multiply to the public one, which ties the
// units together.
void Bayes::judge(std::span<const Field> fields, Step& step) const {
  constexpr double least_chance = 1e-9;
  struct Unit {
    double z, deviation;
    double same, other;  // the chances of a hidden output like and unlike the public one
    double odds;         // from hindsight, for the first
    double expected;     // of the hidden output
  };
  std::array<Unit, Settings::max_k> units;
  int prediction = 1;
  for (std::size_t u = 0; u < fields.size(); ++u) {
    Unit& unit = units[u];
    unit.deviation = std::sqrt(spare_variance * settings_.l() + fields[u].variance);
    unit.z = step.output * (fields[u].mean + zero_shift_) / unit.deviation;
    if (fields[u].mean + zero_shift_ < 0) prediction = -prediction;
    const double other = std::erfc(unit.z / std::numbers::sqrt2) / 2;
    unit.same = 1 - other + least_chance;
    unit.other = other + least_chance;
    unit.odds = std::exp(step.verdicts[u].evidence);
    const double same = unit.same * unit.odds;
    unit.expected = step.output * (same - unit.other) / (same + unit.other);
  }
  step.predicted = prediction == step.output;
  for (std::size_t u = 0; u < fields.size(); ++u) {
    double rest = 1;  // the expected product of the other hidden outputs
    for (std::size_t v = 0; v < fields.size(); ++v) rest *= v == u ? 1 : units[v].expected;
    const Unit& unit = units[u];
    const double for_same = unit.odds * (1 + rest);
    const double for_other = 1 - rest;
    const double total = for_same * unit.same + for_other * unit.other;
    const double density = std::exp(-unit.z * unit.z / 2) / std::sqrt(2 * std::numbers::pi);
    const double gain = (for_same - for_other) * density / total / unit.deviation;
    Verdict& verdict = step.verdicts[u];
    verdict.matches = for_same * unit.same / total;
    verdict.first = step.output * gain;
    verdict.second = -unit.z * gain / unit.deviation;
  }
}

// All outputs of a batch come from the weights as it found them, so the moves follow them all.
void Bayes::forwards(Units& units, Batch& batch) const {
  std::array<Field, Settings::max_k> fields;
  for (Step& step : batch) {
    for (std::size_t u = 0; u < units.size(); ++u) {
      fields[u] = units[u].field(&step.inputs[u * width_]);
    }
    judge(std::span(fields).first(units.size()), step);
    for (std::size_t u = 0; u < units.size(); ++u) {
      const Verdict& verdict = step.verdicts[u];
      const double variance = fields[u].variance;
      if (std::abs(verdict.first) * std::sqrt(variance) + std::abs(verdict.second) * variance >
          negligible) {
        units[u].weigh(&step.inputs[u * width_], verdict.first, verdict.second);
      }
    }
  }
  for (Step& step : batch) {
    for (std::size_t u = 0; u < units.size(); ++u) {
      if (step.direction == 0 || step.verdicts[u].matches < negligible) continue;
      units[u].move(&step.inputs[u * width_], step.direction, step.verdicts[u].matches,
                    &step.unclipped[u * width_]);
    }
  }
}

// The last pass made the share `matches` of each move. The evidence compares the whole move with
// none, by a parabola through that point.
void Bayes::backwards(std::vector<Hindsight>& units, Batch& batch) const {
  const double overlap =
      std::pow(mean_square_input(settings_), 2) * static_cast<double>(settings_.n());
  for (auto step = batch.rbegin(); step != batch.rend(); ++step) {
    for (std::size_t u = 0; u < units.size() && step->direction != 0; ++u) {
      Verdict& verdict = step->verdicts[u];
      if (verdict.matches >= negligible) units[u].before_move(&step->unclipped[u * width_]);
      const double evidence = step->direction * units[u].slope(&step->inputs[u * width_]) +
                              (verdict.matches - 0.5) * overlap * units[u].curvature;
      verdict.evidence =
          std::lerp(std::clamp(evidence, -most_evidence, most_evidence), verdict.evidence, damping);
    }
  }
  for (const Step& step : batch) {
    for (std::size_t u = 0; u < units.size(); ++u) {
      const Verdict& verdict = step.verdicts[u];
      units[u].before_output(&step.inputs[u * width_], verdict.first,
                             verdict.second - verdict.first * verdict.first);
    }
  }
}

Guesses Bayes::pass() {
  if (std::exchange(judged_, true)) {
    std::vector<Hindsight> units(settings_.k(), Hindsight(settings_));
    std::for_each(recent_.rbegin(), recent_.rend(), [&](Batch& batch) { backwards(units, batch); });
  }
  Units units = start_;
  for (Batch& batch : recent_) forwards(units, batch);
  return {units, settings_.n()};
}

std::size_t Bayes::rounds() const {
  return static_cast<std::size_t>(std::ceil(std::sqrt(effort_.machines)));
}

// It may take as many passes as find() does, and the pass that leaves the least doubt counts.
BestGuess Bayes::best_guess() {
  BestGuess best;
  double least_doubt = HUGE_VAL;
  for (std::size_t i = 0; i < rounds() * effort_.passes && least_doubt > little_doubt; ++i) {
    Guesses guesses = pass();
    if (i > 0 && guesses.doubt() >= least_doubt) continue;
    least_doubt = guesses.doubt();
    best = {guesses.next()};
    for (auto batch = recent_.rbegin(); batch != recent_.rend(); ++batch) {
      for (auto step = batch->rbegin();
           step != batch->rend() && best.outputs < BestGuess::most_outputs; ++step) {
        ++best.outputs;
        if (step->predicted) ++best.predicted;
      }
    }
  }
  return best;
}

// Guesses that differ in a weight or two mend a near miss, and only more passes mend a far one. So
// N guesses go into √N rounds, each of passes and then the √N likeliest guesses that are new.
WeightView Bayes::find(const Check& is_right) {
  for (std::size_t round = 1; round <= rounds(); ++round) {
    Guesses guesses = pass();
    for (std::size_t i = 1; i < effort_.passes && guesses.doubt() > little_doubt; ++i) {
      guesses = pass();
    }
    const std::size_t allowed = effort_.machines * round / rounds();
    for (std::size_t i = 0; i < allowed && tried_.size() < allowed; ++i) {
      const Weights next = guesses.next();
      if (next.empty()) break;
      const auto [guess, is_new] = tried_.insert(next);
      if (is_new && is_right(*guess)) return *guess;
    }
  }
  return {};
}

}  // namespace treekey::lab
