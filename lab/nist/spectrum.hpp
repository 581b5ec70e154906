#pragma once

#include "lab/nist/tests.hpp"

namespace treekey::lab::nist {

/// The squared magnitudes of bins 0 to n/2-1 in the Fourier transform of n bits taken as ±1.
std::vector<double> power_spectrum(Bits bits);

}  // namespace treekey::lab::nist
