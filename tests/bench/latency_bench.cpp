// Times calls one by one, and prints their median and 99th percentile in seconds as JSON.
//   latency_bench bare                  round trips to an echoing process over a Unix socket
//   latency_bench get SOCKET            the library's get
//   latency_bench get SOCKET paced      the same once a millisecond, until standard input closes

#include <poll.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstdio>

#include "treekey/client.hpp"

namespace {

using Clock = std::chrono::steady_clock;

void measure(const std::function<void()>& call, bool paced) {
  constexpr std::size_t unpaced_calls = 20000;
  std::vector<double> seconds;
  pollfd input{STDIN_FILENO, POLLIN, 0};
  call();
  do {
    const Clock::time_point start = Clock::now();
    call();
    seconds.push_back(std::chrono::duration<double>(Clock::now() - start).count());
  } while (paced ? poll(&input, 1, 1) == 0 : seconds.size() < unpaced_calls);
  std::ranges::sort(seconds);
  std::printf("{\"median\": %g, \"p99\": %g}\n", seconds[seconds.size() / 2],
              seconds[seconds.size() * 99 / 100]);
}

void measure_bare_socket() {
  std::array<int, 2> ends{};
  std::array<char, 64> message{};
  if (socketpair(AF_UNIX, SOCK_STREAM, 0, ends.data()) != 0) std::abort();
  const auto send = [&](int end) { return write(end, message.data(), message.size()) > 0; };
  const auto receive = [&](int end) { return read(end, message.data(), message.size()) > 0; };
  if (fork() == 0) {
    close(ends[0]);
    while (receive(ends[1])) send(ends[1]);
    _exit(0);
  }
  const auto round_trip = [&] {
    if (!send(ends[0]) || !receive(ends[0])) std::abort();
  };
  measure(round_trip, false);
  close(ends[0]);
  wait(nullptr);
}

}  // namespace

int main(int argc, char** argv) {
  if (argc < 3) {
    measure_bare_socket();
    return 0;
  }
  treekey::Client client({.socket = argv[2]});
  measure([&] { client.get("bob"); }, argc > 3);
}
