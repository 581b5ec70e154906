#pragma once

#include <cstddef>
#include <cstdint>

namespace treekey {

/// Asks the processor to load memory into its cache, and does not wait. It cannot fault.
inline void prefetch_memory(const void* start, std::size_t size) {
  constexpr std::uintptr_t cache_line = 64;
  const auto first = reinterpret_cast<std::uintptr_t>(start);
  for (std::uintptr_t line = first - first % cache_line; line < first + size; line += cache_line) {
    __builtin_prefetch(reinterpret_cast<const void*>(line));  // NOLINT(performance-no-int-to-ptr)
  }
}

}  // namespace treekey
