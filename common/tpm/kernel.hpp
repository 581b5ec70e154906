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

/// Turns `size` random bytes, a multiple of `padding`, into bytes whose `bits`-wide codes are
/// uniform below 2M. Returns how many it wrote to `packed`, which needs room for `size`.
std::size_t sample(int m, int bits, const std::uint8_t* random, std::size_t size,
                   std::uint8_t* packed);

/// Decodes `size` bytes into size·8/bits inputs. Returns false if a code is 2M or more.
bool unpack(int m, int bits, const std::uint8_t* packed, std::size_t size, std::int8_t* inputs);

}  // namespace treekey::kernel
