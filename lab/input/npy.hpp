#pragma once

#include <vector>

#include "common/util/bytes.hpp"

/// NumPy's .npy format, as far as weights need it.
namespace treekey::lab {

bool is_npy(ByteView file);

/// The elements of an array of integers or floats, row by row.
std::vector<double> parse_npy(ByteView file);

}  // namespace treekey::lab
