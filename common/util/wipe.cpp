#include "common/util/wipe.hpp"

#include <malloc.h>
#include <openssl/crypto.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <new>

namespace treekey {
namespace {

/// OpenSSL fails when its secure heap is full, and from 3.6 keeps an ML-KEM key there for each link
/// that was dialled. So the heap is large, and only the part that fills first is locked.
constexpr std::size_t secure_heap_size = 64 << 20;
constexpr std::size_t locked_heap_size = 1 << 20;
constexpr std::size_t smallest_locked_block = 64;
constexpr std::size_t largest_locked_block = 8192;

bool has_locked_heap() { return CRYPTO_secure_malloc_initialized() != 0; }

bool lock_all_memory() {
  // Under a finite limit, MCL_FUTURE would turn growth into failed allocations. Locking an
  // untouched mapping larger than any sane limit shows whether one applies to this process. A
  // 32-bit process has room for only about a gibibyte in one piece.
  constexpr std::size_t probe_size = std::size_t{sizeof(void*) > 4 ? 4 : 1} << 30;
  void* probe =
      mmap(nullptr, probe_size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (probe == MAP_FAILED) return false;
  const bool locked = mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT) == 0;
  munmap(probe, probe_size);
  return locked;
}

// The heap is a buddy allocator, which fills the block that it split first before it splits
// another.
bool lock_secure_heap() {
  if (CRYPTO_secure_malloc_init(secure_heap_size, smallest_locked_block) == 0) return false;
  void* first = OPENSSL_secure_malloc(locked_heap_size);
  const bool locked = first != nullptr && mlock(first, locked_heap_size) == 0;
  OPENSSL_secure_free(first);
  return locked;
}

// OpenSSL frees some copies of a private key without wiping them, as when it reads PEM. These three
// stand in for its allocator, and like it they treat a size of 0 as no memory.

void* allocate_for_openssl(std::size_t size, const char* /*file*/, int /*line*/) {
  return size != 0 ? std::malloc(size) : nullptr;
}

void wipe_and_free(void* memory, const char* /*file*/, int /*line*/) {
  if (memory != nullptr) explicit_bzero(memory, malloc_usable_size(memory));
  std::free(memory);
}

void* move_and_wipe(void* memory, std::size_t size, const char* file, int line) {
  void* moved = allocate_for_openssl(size, file, line);
  if (moved == nullptr && size != 0) return nullptr;
  if (moved != nullptr && memory != nullptr) {
    std::memcpy(moved, memory, std::min(size, malloc_usable_size(memory)));
  }
  wipe_and_free(memory, file, line);
  return moved;
}

}  // namespace

void* allocate_secret(std::size_t size) {
  // Half of the locked part is left for OpenSSL's private keys.
  if (has_locked_heap() && size <= largest_locked_block &&
      CRYPTO_secure_used() < locked_heap_size / 2) {
    if (void* memory = OPENSSL_secure_malloc(size)) return memory;
  }
  if (void* memory = std::malloc(size)) return memory;
  throw std::bad_alloc();
}

void release_secret(void* memory, std::size_t size) noexcept {
  if (has_locked_heap() && CRYPTO_secure_allocated(memory) != 0) {
    return OPENSSL_secure_clear_free(memory, size);
  }
  explicit_bzero(memory, size);
  std::free(memory);
}

void wipe(ByteSpan bytes) noexcept {
  if (!bytes.empty()) explicit_bzero(bytes.data(), bytes.size());
}

void wipe(std::string& text) noexcept {
  explicit_bzero(text.data(), text.size());
  text.clear();
}

bool equal_in_constant_time(ByteView a, ByteView b) noexcept {
  return a.size() == b.size() && (a.empty() || CRYPTO_memcmp(a.data(), b.data(), a.size()) == 0);
}

Locked protect_process() {
  const rlimit none{0, 0};
  setrlimit(RLIMIT_CORE, &none);
  prctl(PR_SET_DUMPABLE, 0);
  CRYPTO_set_mem_functions(allocate_for_openssl, move_and_wipe, wipe_and_free);
  if (lock_all_memory()) return Locked::everything;
  return lock_secure_heap() ? Locked::secrets : Locked::nothing;
}

}  // namespace treekey
