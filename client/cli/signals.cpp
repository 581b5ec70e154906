#include "client/cli/signals.hpp"

#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <csignal>

#include "client/cli/output.hpp"
#include "common/util/fail.hpp"

namespace treekey::cli {
namespace {

constexpr std::array harmless{SIGCHLD, SIGCONT, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH};
constexpr std::array faults{SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP};

volatile std::sig_atomic_t caught = 0;

bool is_plain_stop(int signal) { return signal == SIGTERM || signal == SIGINT; }

}  // namespace

void catch_stop_signals() {
  for (int signal = 1; signal <= SIGRTMAX; ++signal) {
    struct sigaction action{};
    if (std::ranges::count(harmless, signal) > 0 || sigaction(signal, nullptr, &action) != 0)
      continue;
    if (action.sa_handler == SIG_IGN && !is_plain_stop(signal)) continue;  // as under nohup
    // Unlike SIG_IGN, a handler is not passed on to commands.
    action.sa_handler = [](int number) {
      if (number != SIGPIPE) caught = number;
    };
    // A real fault comes again when the handler returns, and must end the process then.
    action.sa_flags = std::ranges::count(faults, signal) > 0 ? static_cast<int>(SA_RESETHAND) : 0;
    sigaction(signal, &action, nullptr);
  }
}

bool stop_requested() { return caught != 0; }

void obey_stop_signal() {
  if (stop_requested() && !is_plain_stop(caught)) die_of(caught);
}

void die_of(int signal) {
  static_cast<void>(std::signal(signal, SIG_DFL));
  static_cast<void>(std::raise(signal));
}

Guardian::Guardian(const std::function<void()>& action) {
  std::array<int, 2> ends{};
  if (pipe(ends.data()) != 0) fail(ErrorCode::failed, "no pipe: {}", errno_text());
  const Descriptor reader(ends[0]);
  lifeline_ = Descriptor(ends[1]);
  id_ = fork();
  if (id_ < 0) fail(ErrorCode::failed, "cannot start a second process: {}", errno_text());
  if (id_ > 0) return;

  // Out of reach of what is sent to the terminal's processes, or to all of a name.
  setsid();
  sigset_t all;
  sigfillset(&all);
  sigprocmask(SIG_BLOCK, &all, nullptr);
  lifeline_ = Descriptor();
  try {
    if (char nothing = 0; read(reader.get(), &nothing, 1) == 0) action();
  } catch (const std::exception& error) {
    note(error.what());
  }
  _exit(0);
}

Guardian::~Guardian() {
  kill(id_, SIGKILL);
  while (waitpid(id_, nullptr, 0) < 0 && errno == EINTR) continue;
}

}  // namespace treekey::cli
