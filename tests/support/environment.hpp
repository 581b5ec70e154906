#pragma once

#include <cstdint>
#include <cstdlib>
#include <string>

namespace treekey::testing {

/// Lets a person run more seeds, or other ones, than the usual quick test does.
inline std::uint64_t number_from_environment(const char* name, std::uint64_t usual) {
  const char* wanted = std::getenv(name);
  return wanted != nullptr ? std::stoull(wanted) : usual;
}

}  // namespace treekey::testing
