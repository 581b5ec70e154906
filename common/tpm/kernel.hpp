#pragma once

#include <cstddef>
#include <cstdint>

#include "common/tpm/settings.hpp"

/// The machine's inner loops, compiled for every instruction set that Highway knows and chosen at
/// run time. No branch or address in them depends on a weight, a field or a direction.
///
/// Weights lie unit by unit, and inputs step by step in the same order. Fields and directions lie
/// unit by unit, `steps` of them each.
namespace treekey::kernel {

/// The loops work on whole vectors, so weights and inputs need this many spare bytes at their end.
constexpr std::size_t padding = 64;

/// The field of each hidden unit at each step: the sum of its weights times their inputs.
void fields(const Settings& settings, const std::int8_t* weights, const std::int8_t* inputs,
            std::size_t steps, std::int32_t* result);

/// For each step in order, adds the inputs times each unit's direction (-1, 0 or +1) to its
/// weights and clips them to [-L, L].
void update(const Settings& settings, std::int8_t* weights, const std::int8_t* inputs,
            std::size_t steps, const std::int8_t* directions);

constexpr std::size_t sample_block = 64;

/// Turns `size` random bytes, a multiple of `sample_block`, into bytes uniform below `range`, the
/// same on every CPU. Returns how many it wrote to `result`, which needs room for half of `size`.
std::size_t sample(unsigned range, const std::uint8_t* random, std::size_t size,
                   std::uint8_t* result);

/// Cuts each of `size` random bytes, a multiple of `sample_block`, to the fewest low bits that can
/// hold every value below `range`, and keeps those that then are below it. That takes fewer bytes
/// than sample(). Returns how many it wrote to `result`, which needs room for `size`.
std::size_t sift(unsigned range, const std::uint8_t* random, std::size_t size,
                 std::uint8_t* result);

/// A packed byte holds as many digits in base 2M as fit.
struct Packing {
  explicit Packing(const Settings& settings) : m(settings.m()) {
    for (; range * 2 * m <= 256; range *= 2 * m) ++digits;
  }

  int m;
  unsigned digits = 0;
  unsigned range = 1;  ///< every packed byte is below this
};

/// Decodes `size` bytes into size·digits inputs. Returns false if a byte is out of range.
bool unpack(Packing packing, const std::uint8_t* packed, std::size_t size, std::int8_t* inputs);

}  // namespace treekey::kernel
