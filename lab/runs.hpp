#pragma once

#include <cstdint>
#include <functional>
#include <string_view>

#include "common/tpm/settings.hpp"

namespace treekey::lab {

/// Independent runs of mutual learning. Each has its own random stream and its own slot for the
/// result, so the outcome does not depend on the number of threads.
struct Experiment {
  Settings settings;
  std::size_t batch = 1;
  std::size_t components = 1;  ///< of each weight, input and output
  std::size_t runs = 1000;
  std::uint64_t seed = 1;
  unsigned threads = 0;  ///< 0 for one on each core
};

/// Calls `job` for 0 … count-1 in any order, and rethrows the first exception. Work that lasts
/// shows its progress under `label` if standard error is a terminal.
void in_parallel(std::string_view label, std::size_t count, unsigned threads,
                 const std::function<void(std::size_t)>& job);

/// As many of `threads` as half of this computer's memory has room for, and at least one.
unsigned threads_that_fit(unsigned threads, std::uint64_t bytes_each);

/// The processor time that the calling thread has used. Other load does not distort it.
std::uint64_t thread_nanoseconds();

}  // namespace treekey::lab
