#pragma once

#include <functional>

#include "common/util/files.hpp"

/// How a long-running command gets to clean up, whatever ends it.
namespace treekey::cli {

/// Makes each signal that would end the process set a flag instead. A write to a closed pipe just
/// fails.
void catch_stop_signals();
bool stop_requested();
/// After the clean-up: dies of the signal that came, unless that was SIGTERM or SIGINT.
void obey_stop_signal();
/// As if it had not been caught.
void die_of(int signal);

/// A second process that runs `action` if this one dies while the object lives, even of SIGKILL. It
/// first waits for the commands that this one has started since.
class Guardian {
 public:
  explicit Guardian(const std::function<void()>& action);
  Guardian(const Guardian&) = delete;
  Guardian& operator=(const Guardian&) = delete;
  ~Guardian();

 private:
  pid_t id_ = 0;
  Descriptor lifeline_;
};

}  // namespace treekey::cli
