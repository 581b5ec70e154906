#pragma once

#include <vector>

#include "common/util/bytes.hpp"

/// NumPy's .npy format, as far as weights need it.
namespace treekey::lab {

bool is_npy(ByteView file);

/// The elements of a little-endian array of signed integers or floats, stored row by row.
std::vector<double> parse_npy(ByteView file);

}  // namespace treekey::lab
