#pragma once

#include <functional>
#include <thread>
#include <variant>

#include "daemon/config_snapshot.hpp"

namespace treekey {

/// Reads the configuration on a thread of its own. A user directory or a network file system that
/// does not answer then holds up only the reload, and not the event loop.
class ConfigReader {
 public:
  using Result = std::variant<Config, Error>;
  struct Reading {
    ConfigSnapshot snapshot;  ///< from just before the read
    Result result;
  };

  /// `notify` is called on the reading thread when a result is ready, and never after this object
  /// has ended.
  ConfigReader(Path file, std::function<void()> notify);
  ConfigReader(const ConfigReader&) = delete;
  ConfigReader& operator=(const ConfigReader&) = delete;
  /// Does not wait for a read, and is meant for the end of the process.
  ~ConfigReader();

  [[nodiscard]] const Path& file() const { return file_; }
  /// The result of the last read must have been taken.
  void start();
  /// Call it once for each `notify`.
  Reading take_reading();

 private:
  struct Mailbox;

  Path file_;
  std::shared_ptr<Mailbox> mailbox_;
  std::thread thread_;
};

}  // namespace treekey
