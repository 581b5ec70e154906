#pragma once

#include "common/tpm/machine.hpp"
#include "treekey/secret.hpp"

/// Stypiński and Niemiec, "Weight Equalization Algorithm for Tree Parity Machines", in integers so
/// that any two hosts agree. W is a machine's T weights, 1 to 65,536 of them, each in [-L, L].
namespace treekey {

/// Algorithm 1: a weight that is among the most frequent so far becomes the least frequent value.
Weights equalize(WeightView w, int l);

/// Algorithm 2: keeps only as many of the `equalized` weights as the entropy of W pays for.
Weights drop_out(WeightView w, WeightView equalized, int l);

/// Replaces each whole block of the `kept` weights by its SHA-256. Empty if there is none.
Secret substitute(WeightView kept, int l);

/// All three phases.
Secret equalized_secret(WeightView w, int l);

/// B, the most weights that fit 256 bits.
std::size_t block_size(int l);

}  // namespace treekey
