#pragma once

#include <vector>

#include "common/tpm/machine.hpp"

/// The files that people hand to the lab. In text, `#` starts a comment.
namespace treekey::lab {

constexpr std::size_t most_weights = 65'536;

/// Whole numbers in [-L, L] between spaces, commas, semicolons or lines; a JSON array; an array as
/// NumPy prints it; or a .npy file. Nested arrays are read row by row.
Weights parse_weights(ByteView file, int l);

enum class BitFormat : std::uint8_t { detect, binary, text };

/// Bytes, most significant bit first, or text of 0 and 1.
std::vector<bool> parse_bits(ByteView file, BitFormat format);

}  // namespace treekey::lab
