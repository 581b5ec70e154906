#pragma once

#include <cstddef>
#include <string>
#include <vector>

#include "common/util/bytes.hpp"

namespace treekey {

/// The storage behind Secret: locked memory while there is room, and always wiped on release.
void* allocate_secret(std::size_t size);
void release_secret(void* memory, std::size_t size) noexcept;

/// Gives a container the storage of a Secret, for working state that is not plain bytes or grows.
template <typename T>
struct WipingAllocator {
  using value_type = T;
  WipingAllocator() = default;
  template <typename U>
  explicit WipingAllocator(const WipingAllocator<U>& /*other*/) noexcept {}
  T* allocate(std::size_t count) { return static_cast<T*>(allocate_secret(count * sizeof(T))); }
  void deallocate(T* memory, std::size_t count) noexcept {
    release_secret(memory, count * sizeof(T));
  }
  bool operator==(const WipingAllocator&) const = default;
};

template <typename T>
using WipedVector = std::vector<T, WipingAllocator<T>>;

void wipe(ByteSpan bytes) noexcept;
/// Wipes and empties a string that had to hold a secret, such as a Protobuf field.
void wipe(std::string& text) noexcept;

bool equal_in_constant_time(ByteView a, ByteView b) noexcept;

/// How much of a process is kept out of swap.
enum class Locked { nothing, secrets, everything };

/// Turns core dumps and same-user debugging off, has OpenSSL wipe all that it frees, and locks as
/// much memory as the limit allows. Call it first in main().
Locked protect_process();

}  // namespace treekey
