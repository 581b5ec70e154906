#include <boost/json/array.hpp>
#include <boost/json/object.hpp>
#include <boost/json/serialize.hpp>
#include <boost/json/value.hpp>

#include "common/util/encoding.hpp"
#include "lab/report/results.hpp"

namespace treekey::lab {
namespace {

using boost::json::array;
using boost::json::object;

template <typename Range>
array list(const Range& values) {
  return array(values.begin(), values.end());
}

std::string line(const object& fields) { return boost::json::serialize(fields) + "\n"; }

std::string line(object fields, const Experiment& experiment) {
  fields["components"] = experiment.components;
  return line(fields);
}

object describe(const Settings& settings) {
  return {{"k", settings.k()},
          {"l", settings.l()},
          {"m", settings.m()},
          {"n", settings.n()},
          {"rule", to_string(settings.rule())}};
}

object describe(const Experiment& experiment, std::size_t converged) {
  object fields = describe(experiment.settings);
  fields.insert({{"batch", experiment.batch},
                 {"seed", experiment.seed},
                 {"runs", experiment.runs},
                 {"not_converged", experiment.runs - converged}});
  return fields;
}

object describe(const Summary& steps) {
  return {{"mean", steps.mean}, {"median", steps.median}, {"p99", steps.p99}};
}

object describe(const Entropy& entropy) {
  return {{"shannon", entropy.shannon}, {"min", entropy.min}};
}

object describe(const Simulation& result) {
  object fields = describe(result.experiment, result.converged);
  if (result.converged == 0) return fields;
  fields["steps"] = describe(result.steps);
  fields["extreme_share"] = result.extreme_share;
  fields["max_deviation_after"] = result.max_deviation_after;
  fields["formula_bits"] = result.formula_bits;
  fields["secret_bits"] = result.secret_bits;
  fields["histogram_before"] = list(result.before);
  fields["histogram_after"] = list(result.after);
  return fields;
}

object describe(const nist::Outcome& outcome) {
  object fields{{"result", to_string(outcome.verdict)}, {"streams", outcome.streams}};
  if (!outcome.reason.empty()) fields["reason"] = outcome.reason;
  array checks;
  for (const nist::Check& check : outcome.checks) {
    object entry{{"proportion", ratio(check.passed, outcome.streams)},
                 {"proportion_ok", check.proportion_ok}};
    if (check.uniformity) {
      entry["uniformity"] = *check.uniformity;
      entry["uniformity_ok"] = check.uniformity_ok();
    }
    checks.emplace_back(std::move(entry));
  }
  if (outcome.streams > 1) fields["checks"] = std::move(checks);
  return fields;
}

object describe(const nist::Assessment& result) {
  object p_values;
  object tests;
  for (const nist::Outcome& outcome : result.outcomes) {
    p_values[outcome.name] = list(outcome.p_values);
    tests[outcome.name] = describe(outcome);
  }
  return {{"streams", result.streams},
          {"bits", result.stream_bits},
          {"unused_bits", result.unused_bits},
          {"tests", tests},
          {"p_values", p_values}};
}

object describe(const Trial& trial, const Success& success) {
  object fields{{"attack", to_string(success.attack)},
                {"recovered", success.recovered},
                {"rate", trial.rate(success)},
                {"interval", list(std::array{success.interval.low, success.interval.high})}};
  if (success.attack == Attack::bayes) {
    fields["first_guess"] = success.at_first_guess;
    fields["passes"] = trial.effort.passes;
  }
  return fields;
}

}  // namespace

std::string to_json(const Equalization& result) {
  return line({{"l", result.l},
               {"equalized", list(result.equalized)},
               {"kept", list(result.kept)},
               {"secret", to_hex(result.secret.bytes())}});
}

std::string to_json(const Simulation& result) {
  object fields = describe(result);
  if (!result.recorded.empty()) fields["weights"] = list(result.recorded);
  return line(fields, result.experiment);
}

std::string to_json(const nist::Assessment& result) { return line(describe(result)); }

std::string to_json(const Trial& result) {
  object fields = describe(result.experiment, result.converged);
  fields["machines"] = result.effort.machines;
  fields["recovered"] = 0;
  if (result.converged == 0) return line(fields, result.experiment);
  for (const auto& field : describe(result, result.best())) fields[field.key()] = field.value();
  fields["steps"] = describe(result.steps);
  if (result.successes.size() > 1) {
    array& attacks = fields["attacks"].emplace_array();
    for (const Success& success : result.successes) attacks.emplace_back(describe(result, success));
  }
  if (result.seconds) fields["cpu_ms"] = 1000 * *result.seconds;
  fields["input_bytes"] = result.input_bytes;
  return line(fields, result.experiment);
}

std::string to_json(const EntropyReport& result) {
  object fields = describe(result.experiment, result.converged);
  fields["block_size"] = result.block_size;
  object& phases = fields["phases"].emplace_object();
  for (const Phase& phase : result.phases) {
    phases[phase.name] = object{{"weight", describe(phase.weight)},
                                {"block", describe(phase.block)},
                                {"upper_bound", phase.upper_bound}};
  }
  fields["assumptions"] = list(result.assumptions);
  return line(fields);
}

std::string to_json(const Reconciliation& result) {
  object fields = describe(result.experiment, result.converged);
  fields["bits"] = result.layout.bits();
  fields["weight_bits"] = result.layout.weight_bits();
  fields["padding_bits"] = result.layout.padding();
  fields["error_rate"] = result.error_rate;
  fields["cascade_left"] = result.cascade_left();
  if (result.converged == 0) return line(fields);
  fields["steps"] = describe(result.steps);
  fields["disclosed_bits"] = result.steps.mean;
  fields["efficiency"] = nullptr;
  if (const auto efficiency = result.efficiency()) fields["efficiency"] = *efficiency;
  fields["entropy_left"] = result.entropy_left;
  if (!result.result.empty()) fields["result"] = to_digits(result.result);
  return line(fields);
}

std::string to_json(const Exchanged& result) {
  return line({{"secret", to_hex(result.secret.bytes())},
               {"steps", result.steps},
               {"round_trips", result.round_trips}});
}

std::string to_json(const Recovery& result) {
  return line({{"secret", to_hex(result.secret.bytes())},
               {"attack", to_string(result.attack)},
               {"machines", result.machines}});
}

std::string to_json(const TableGuess& result) {
  object fields = describe(result.settings);
  fields.insert({{"steps", result.steps},
                 {"attack", to_string(result.attack)},
                 {"machines", result.machines},
                 {"outputs", result.best.outputs},
                 {"predicted", result.best.predicted},
                 {"weights", list(result.best.weights)}});
  return line(fields);
}

std::string to_json(const Reproduction& result) {
  object fields = describe(result.simulation);
  object& streams = fields["nist"].emplace_object();
  for (const Stream& stream : result.streams) streams[stream.name] = describe(stream.assessment);
  return line(fields);
}

}  // namespace treekey::lab
