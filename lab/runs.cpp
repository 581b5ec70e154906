#include "lab/runs.hpp"

#include <fmt/format.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <ctime>
#include <future>
#include <vector>

namespace treekey::lab {
namespace {

unsigned or_cores(unsigned threads) {
  return threads > 0 ? threads : std::max(1U, std::thread::hardware_concurrency());
}

}  // namespace

void in_parallel(std::string_view label, std::size_t count, unsigned threads,
                 const std::function<void(std::size_t)>& job) {
  std::atomic<std::size_t> next = 0;
  std::atomic<std::size_t> done = 0;
  const auto work = [&] {
    try {
      for (std::size_t i = next++; i < count; i = next++, ++done) job(i);
    } catch (...) {
      next = count;
      throw;
    }
  };
  std::vector<std::future<void>> workers(std::min<std::size_t>(or_cores(threads), count));
  for (auto& worker : workers) worker = std::async(std::launch::async, work);

  constexpr std::chrono::milliseconds refresh(250);
  constexpr std::string_view clear_line = "\r\x1b[K";
  const bool terminal = isatty(STDERR_FILENO) != 0;
  bool shown = false;
  for (const auto& worker : workers) {
    while (terminal && worker.wait_for(refresh) == std::future_status::timeout) {
      fmt::print(stderr, "{}{}: {} of {}", clear_line, label, done.load(), count);
      shown = true;
    }
  }
  if (shown) fmt::print(stderr, "{}", clear_line);
  for (auto& worker : workers) worker.get();
}

unsigned threads_that_fit(unsigned threads, std::uint64_t bytes_each) {
  const auto installed =
      static_cast<std::uint64_t>(sysconf(_SC_PHYS_PAGES)) * sysconf(_SC_PAGESIZE);
  const auto memory =
      std::min<std::uint64_t>(installed, SIZE_MAX);  // all that a process can address
  return static_cast<unsigned>(
      std::clamp<std::uint64_t>(memory / 2 / bytes_each, 1, or_cores(threads)));
}

std::uint64_t thread_nanoseconds() {
  timespec time{};
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
  return static_cast<std::uint64_t>(time.tv_sec) * 1'000'000'000 + time.tv_nsec;
}

}  // namespace treekey::lab
