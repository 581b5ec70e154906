#include "client/os/signals.hpp"

#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <csignal>

#include "common/util/fail.hpp"
#include "common/util/log.hpp"

namespace treekey {
namespace {

constexpr std::array harmless{SIGCHLD, SIGCONT, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH};
constexpr std::array faults{SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP};

volatile std::sig_atomic_t caught = 0;
std::atomic<int> to_pass_on = 0;

bool is_plain_stop(int signal) { return signal == SIGTERM || signal == SIGINT; }

/// Handles each signal that would end the process. A signal that is ignored, as under nohup, stays
/// ignored unless `even_if_ignored` accepts it. The handler interrupts a blocked system call.
void handle_fatal_signals(void (*handler)(int, siginfo_t*, void*), bool (*even_if_ignored)(int)) {
  for (int signal = 1; signal <= SIGRTMAX; ++signal) {
    struct sigaction action{};
    if (std::ranges::count(harmless, signal) > 0 || sigaction(signal, nullptr, &action) != 0)
      continue;
    if (action.sa_handler == SIG_IGN && !even_if_ignored(signal)) continue;
    action.sa_sigaction = handler;
    // A real fault comes again when the handler returns, and must end the process then.
    action.sa_flags = std::ranges::count(faults, signal) > 0 ? static_cast<int>(SA_RESETHAND) : 0;
    action.sa_flags |= SA_SIGINFO;
    sigaction(signal, &action, nullptr);
  }
}

}  // namespace

void catch_stop_signals() {
  // SIGPIPE gets a handler too because, unlike SIG_IGN, a handler is not passed on to commands.
  const auto record = [](int signal, siginfo_t*, void*) {
    if (signal != SIGPIPE) caught = signal;
  };
  handle_fatal_signals(record, is_plain_stop);
}

bool stop_requested() { return caught != 0; }

void throw_if_stop_requested() {
  if (stop_requested()) fail(ErrorCode::failed, "stopped by a signal");
}

void obey_stop_signal() {
  if (stop_requested() && !is_plain_stop(caught)) die_of(caught);
}

void defer_fatal_signals() {
  const auto record_first = [](int signal, siginfo_t* origin, void*) {
    if (origin->si_code != SI_KERNEL) to_pass_on = signal;
    if (caught == 0) caught = signal;
  };
  handle_fatal_signals(record_first, [](int) { return false; });
}

void obey_deferred_signal() {
  if (stop_requested()) die_of(caught);
}

int take_signal_to_pass_on() { return to_pass_on.exchange(0); }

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
    log::write(log::Level::error, error.what());
  }
  _exit(0);
}

void Guardian::leave_running() {
  id_ = 0;
  lifeline_.release();  // it closes when this process ends
}

Guardian::~Guardian() {
  if (id_ == 0) return;
  kill(id_, SIGKILL);
  while (waitpid(id_, nullptr, 0) < 0 && errno == EINTR) continue;
}

}  // namespace treekey
