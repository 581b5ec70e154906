#pragma once

#include <cstdint>
#include <span>
#include <string_view>
#include <vector>

/// NIST SP 800-22 rev. 1a, with the default parameters and the constants of its reference program,
/// sts-2.1.2. Some of those are inexact, but they make results comparable with published tables.
namespace treekey::lab::nist {

/// One bit to a byte.
using Bits = std::span<const std::uint8_t>;
/// Empty where a test does not apply.
using PValues = std::vector<double>;

/// The spectral test needs up to 150 bytes of memory for each bit of a stream.
constexpr std::size_t longest_stream = 10'000'000;
/// The excursion tests apply to a walk that returns to zero this often.
constexpr int least_cycles = 500;

struct Test {
  std::string_view name;
  std::size_t least_bits;  ///< the publication's recommended input size
  PValues (*run)(Bits);
};

/// All 15, in the order of the publication's sections 2.1 to 2.15.
std::span<const Test> tests();

}  // namespace treekey::lab::nist
