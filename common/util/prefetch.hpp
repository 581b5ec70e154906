#pragma once

#include <cstddef>
#include <cstdint>

namespace treekey {

constexpr std::size_t cache_line = 64;

/// Asks the processor to load `size` bytes from `start`, and `before` bytes in front of them, into
/// its cache. It does not wait, and any address is harmless.
inline void prefetch_memory(const void* start, std::size_t size, std::size_t before = 0) {
  const std::uintptr_t first = reinterpret_cast<std::uintptr_t>(start) - before;
  const std::uintptr_t end = first + before + size;
  for (std::uintptr_t line = first - first % cache_line; line < end; line += cache_line) {
    __builtin_prefetch(reinterpret_cast<const void*>(line));  // NOLINT(performance-no-int-to-ptr)
  }
}

}  // namespace treekey
