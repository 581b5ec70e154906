#pragma once

#include <optional>
#include <string>

#include "lab/nist/tests.hpp"

namespace treekey::lab::nist {

constexpr double significance = 0.01;

enum class Verdict : std::uint8_t { passes, fails, does_not_apply };

std::string_view to_string(Verdict verdict);

/// Section 4.2, for one of a test's p-values across the streams.
struct Check {
  std::size_t passed = 0;  ///< streams
  bool proportion_ok = true;
  std::optional<double> uniformity;  ///< a p-value, from 55 streams on

  [[nodiscard]] bool uniformity_ok() const;
};

struct Outcome {
  std::string_view name;
  Verdict verdict = Verdict::does_not_apply;
  std::string reason;       ///< why it does not apply
  std::size_t streams = 0;  ///< those that it applies to
  PValues p_values;         ///< stream by stream
  std::vector<Check> checks;
};

struct Assessment {
  std::size_t streams = 0;
  std::size_t stream_bits = 0;
  std::size_t unused_bits = 0;
  std::vector<Outcome> outcomes;  ///< in the order of tests()
};

/// Judges one test from its p-values on each stream. Where it has several, the limits are divided
/// by their number (Bonferroni): good data would otherwise fail one of 148 templates most times.
Outcome judge(std::span<const PValues> streams);

/// Cuts `bits` into streams and runs every test on each. A zero for `streams` or `stream_bits`
/// follows from the other. With both zero there is one stream, or million-bit streams if that
/// would be longer than `longest_stream`.
Assessment assess(const std::vector<bool>& bits, std::size_t streams, std::size_t stream_bits,
                  unsigned threads);

}  // namespace treekey::lab::nist
