#pragma once

#include <functional>

#include "common/util/files.hpp"

/// How a command gets to clean up, whatever ends it.
namespace treekey {

/// Makes each signal that would end the process set a flag instead. A write to a closed pipe just
/// fails.
void catch_stop_signals();
bool stop_requested();
void throw_if_stop_requested();
/// After the clean-up: dies of the signal that came, unless that was SIGTERM or SIGINT.
void obey_stop_signal();

/// For a short command that must clean up and then end as it would have without this call. Each
/// signal that would end the process, SIGPIPE included, only makes stop_requested() true.
void defer_fatal_signals();
/// After the clean-up: dies of the signal that came, if any did.
void obey_deferred_signal();
/// The latest signal that was deferred since the last call, or 0. It leaves out the terminal's
/// signals, which reach a command in the same process group by themselves.
int take_signal_to_pass_on();

/// As if it had not been caught.
void die_of(int signal);

/// A second process that runs `action` if this one dies while the object lives, even of SIGKILL. It
/// first waits for the commands that this one has started since. It blocks every signal.
class Guardian {
 public:
  explicit Guardian(const std::function<void()>& action);
  Guardian(const Guardian&) = delete;
  Guardian& operator=(const Guardian&) = delete;
  ~Guardian();

  /// Has the action run when this process ends, even after the object is gone.
  void leave_running();

 private:
  pid_t id_ = 0;
  Descriptor lifeline_;
};

}  // namespace treekey
