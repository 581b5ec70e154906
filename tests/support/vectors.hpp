#pragma once

#include <string>

#include "tests/support/reference.hpp"

/// The test vectors in tests/data. Tests run in the project's root.
namespace treekey::vectors {

using reference::Numbers;

struct Learning {
  Settings settings;
  std::size_t batch = 1;
  std::vector<Numbers> inputs;  // one for each step
  Numbers leader_before, follower_before;
  Numbers leader_outputs, follower_outputs;
  Numbers leader_after, follower_after;
};

struct Equalization {
  std::string name;
  int l = 0;
  Numbers weights, equalized, kept;
  std::string secret;  // hex
};

std::vector<Learning> learning();
std::vector<Equalization> equalization();

}  // namespace treekey::vectors
