#pragma once

#include <optional>
#include <string>
#include <vector>

#include "common/tpm/machine.hpp"

/// The files that people hand to the lab. In text, `#` starts a comment.
namespace treekey::lab {

constexpr std::size_t most_weights = 65'536;

/// What the user says of a table. Where nothing is said, its look decides.
struct Labels {
  std::optional<bool> header;  ///< the first row of numbers names the columns
  std::optional<bool> index;   ///< the first column names the rows
};

struct WeightsFile {
  Weights weights;
  std::vector<std::string> notes;  ///< for the user, on what was taken for a label and what was not
};

/// Whole numbers in [-L, L] between spaces, commas, semicolons or lines; a JSON array; an array as
/// NumPy prints it; or a .npy file. Nested arrays are read row by row. Text may have titles, a
/// header and an index.
WeightsFile parse_weights(ByteView file, int l, Labels labels);

enum class BitFormat : std::uint8_t { detect, binary, text };

struct BitsFile {
  std::vector<bool> bits;
  std::vector<std::string> notes;  ///< for the user, where the file could be read in another way
};

/// Packed bytes, text of 0 and 1, or an array with a number for each bit, raw or in a .npy file.
BitsFile parse_bits(ByteView file, BitFormat format);

/// The most significant bit of each byte comes first.
std::vector<bool> unpack_bits(ByteView bytes);

}  // namespace treekey::lab
