#pragma once

#include "client/cli/output.hpp"
#include "client/os/process.hpp"

namespace treekey::cli {

/// The command after `watch --`. One run goes at a time, and gets the newest state of the key.
class Hook {
 public:
  explicit Hook(const Arguments& arguments) : arguments_(arguments), peer_(arguments.peer) {}

  /// There is a new key, or none any more.
  void changed(const std::optional<Key>& key);
  /// Starts, watches and repeats the command. Call it several times a second.
  void tend();
  /// Gives a run that is due its one try, and waits for it, unless a signal comes.
  void finish();

 private:
  void start(Time now);
  void watch_over(Time now);
  void failed(const std::string& how, Time now);

  const Arguments& arguments_;
  std::string peer_;
  std::string key_id_;  // stays after an expiry
  Text input_;          // empty after an expiry
  std::optional<Time> due_;
  bool outdated_ = false;  // the key has changed since the run began
  bool ever_started_ = false;
  bool finishing_ = false;
  Duration pause_{};

  std::optional<Child> child_;
  Time started_;
  Time warn_at_;
  bool timed_out_ = false;
};

}  // namespace treekey::cli
