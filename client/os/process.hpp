#pragma once

#include <string>
#include <vector>

#include "common/util/bytes.hpp"
#include "common/util/clock.hpp"
#include "common/util/files.hpp"

namespace treekey {

/// A command that runs with no shell. Destroying it while it runs sends it SIGTERM.
class Child {
 public:
  /// `input`, at most a pipe's capacity, is its standard input. `variables` are NAME=VALUE. In a
  /// `group` of its own, what it starts gets its signals too, but it cannot read the terminal.
  Child(const std::vector<std::string>& command, ByteView input,
        const std::vector<std::string>& variables, bool group);
  Child(const std::vector<std::string>& command, const Descriptor& input,
        const std::vector<std::string>& variables, bool group);
  Child(const Child&) = delete;
  Child& operator=(const Child&) = delete;
  ~Child();

  /// Whether it still runs. Once it has ended, failure() says how.
  bool running();
  void signal(int number) const;
  [[nodiscard]] pid_t id() const { return id_; }
  /// Empty if it exited with status 0.
  [[nodiscard]] const std::string& failure() const { return failure_; }

 private:
  pid_t id_ = 0;
  bool group_;
  bool ended_ = false;
  std::string failure_;
};

/// A pipe that holds a short secret, for a command that reads several from files. Every command
/// that starts while the object lives can open it by its path.
class SecretPipe {
 public:
  explicit SecretPipe(ByteView content);
  [[nodiscard]] std::string path() const;

 private:
  Descriptor reader_;
};

/// Lets a Guardian that is made after this object wait for a command that starts later still.
class CommandWatch {
 public:
  CommandWatch();
  void command_started(const Child& child) const;
  /// Returns at once if no command has started.
  void wait_for_its_end() const;

 private:
  Descriptor reader_;  // of a pipe that carries the command's process ID
  Descriptor writer_;
};

/// Runs a command to its end, with `input` of any size on its standard input, and passes deferred
/// signals on to it. Returns Child::failure().
std::string run_with_input(const std::vector<std::string>& command, ByteView input,
                           const CommandWatch& watch);

/// Runs a command to its end and returns its standard output, which may be secret. Throws, with
/// the command's own complaint, if it fails; kills it and throws if it takes longer than `limit`.
/// The terminal's signals do not reach it.
WipedVector<char> output_of(const std::vector<std::string>& command, ByteView input,
                            Duration limit);

}  // namespace treekey
