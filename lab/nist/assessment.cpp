#include "lab/nist/assessment.hpp"

#include <algorithm>
#include <array>
#include <cmath>

#include "common/util/fail.hpp"
#include "lab/runs.hpp"
#include "lab/statistics.hpp"

namespace treekey::lab::nist {
namespace {

constexpr double uniformity_limit = 0.0001;
constexpr std::size_t least_streams_for_uniformity = 55;
constexpr std::size_t shortest_stream = 100;
constexpr std::size_t usual_stream = 1'000'000;
constexpr std::size_t most_streams = 100'000;

Check check(const PValues& series) {
  constexpr std::size_t bins = 10;
  Check result;
  std::vector<std::size_t> counts(bins);
  for (const double p : series) {
    if (p >= significance) ++result.passed;
    ++counts[std::min(static_cast<std::size_t>(p * bins), bins - 1)];
  }
  // Three standard deviations, rounded down to whole streams as the reference does.
  const double expected = static_cast<double>(series.size()) * (1 - significance);
  const double least = std::floor(expected - 3 * std::sqrt(expected * significance));
  result.proportion_ok = static_cast<double>(result.passed) >= std::max(least, 1.0);
  if (series.size() >= least_streams_for_uniformity) {
    result.uniformity = goodness_of_fit(counts, std::vector<double>(bins, 1.0 / bins));
  }
  return result;
}

/// Whether one of a test's `count` series is worse than chance explains among so many.
bool refutes(const PValues& series, const Check& check, std::size_t count) {
  const double limit = ratio(significance, count);
  if (series.size() == 1) return series.front() < limit;
  const double tail = binomial_tail(series.size() - check.passed, series.size(), significance);
  return (!check.proportion_ok && tail < limit) ||
         check.uniformity.value_or(1) < ratio(uniformity_limit, count);
}

Assessment cut(std::size_t total, std::size_t streams, std::size_t size) {
  if (size == 0 && streams == 0) size = total <= longest_stream ? total : usual_stream;
  if (size == 0 && streams != 0) size = total / streams;
  if (size < shortest_stream) {
    reject("a stream of {} bits is too short for any test; give each at least {}, better {}", size,
           shortest_stream, usual_stream);
  }
  if (size > longest_stream) {
    reject("a stream of {} bits is over the limit of {}; cut shorter ones with --bits {}", size,
           longest_stream, usual_stream);
  }
  if (streams == 0) streams = std::max<std::size_t>(total / size, 1);
  if (streams > total / size) {
    reject("the input has {} bits, too few for {} × {}; lower --streams or --bits", total, streams,
           size);
  }
  if (streams > most_streams) {
    reject("{} streams are over the limit of {}; raise --bits or lower --streams", streams,
           most_streams);
  }
  return {streams, size, total - streams * size};
}

}  // namespace

std::string_view to_string(Verdict verdict) {
  constexpr std::array names{"pass", "fail", "not applicable"};
  return names.at(static_cast<std::size_t>(verdict));
}

bool Check::uniformity_ok() const { return uniformity.value_or(1) >= uniformity_limit; }

Outcome judge(std::span<const PValues> streams) {
  Outcome outcome;
  std::vector<PValues> all_series;
  for (const PValues& stream : streams) {
    if (stream.empty()) continue;
    ++outcome.streams;
    outcome.verdict = Verdict::passes;
    all_series.resize(stream.size());
    for (std::size_t i = 0; i < stream.size(); ++i) {
      outcome.p_values.push_back(stream[i]);
      all_series[i].push_back(stream[i]);
    }
  }
  for (const PValues& series : all_series) {
    outcome.checks.push_back(check(series));
    if (refutes(series, outcome.checks.back(), all_series.size())) outcome.verdict = Verdict::fails;
  }
  return outcome;
}

Assessment assess(const std::vector<bool>& bits, std::size_t streams, std::size_t stream_bits,
                  unsigned threads) {
  Assessment result = cut(bits.size(), streams, stream_bits);
  const std::size_t size = result.stream_bits;
  std::vector<std::vector<PValues>> p_values(tests().size(), std::vector<PValues>(result.streams));
  in_parallel("testing streams", result.streams, threads, [&](std::size_t s) {
    std::vector<std::uint8_t> stream(size);
    std::copy_n(bits.begin() + static_cast<std::ptrdiff_t>(s * size), size, stream.begin());
    for (std::size_t t = 0; t < tests().size(); ++t) {
      if (size >= tests()[t].least_bits) p_values[t][s] = tests()[t].run(stream);
    }
  });
  for (std::size_t t = 0; t < tests().size(); ++t) {
    const Test& test = tests()[t];
    Outcome& outcome = result.outcomes.emplace_back(judge(p_values[t]));
    outcome.name = test.name;
    if (outcome.streams > 0) continue;
    outcome.reason = size < test.least_bits
                         ? fmt::format("needs {} bits a stream", test.least_bits)
                         : fmt::format("the walk has fewer than {} cycles", least_cycles);
  }
  return result;
}

}  // namespace treekey::lab::nist
