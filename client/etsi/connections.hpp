#pragma once

#include <atomic>
#include <functional>
#include <list>
#include <mutex>
#include <string>
#include <thread>

#include "common/util/files.hpp"

namespace treekey::etsi {

/// Runs a thread for each connection, and bounds their number. Calls to the daemon block, so with
/// a thread each, a peer that is down holds up only those who ask for it.
///
/// Callers who have yet to prove themselves an SAE are counted apart, and at their limit the oldest
/// from the busiest address goes. They can therefore never take an SAE's place.
class Connections {
 public:
  static constexpr std::size_t max_strangers = 256;

  struct Connection {
    Descriptor socket;
    std::string source;
    enum class State { stranger, admitted, evicted, ended } state = State::stranger;
    std::thread thread;
  };

  /// `serve` runs on the connection's thread, and must not throw.
  Connections(std::size_t max_admitted, std::function<void(Connection&)> serve)
      : max_admitted_(max_admitted), serve_(std::move(serve)) {}
  /// Ends every read, and waits for the answers that are under way.
  ~Connections();

  /// Throws std::system_error if there is no thread to be had.
  void start(Descriptor socket, std::string source);
  /// Counts a connection as an SAE's. False if there is no room.
  bool admit(Connection& connection);
  [[nodiscard]] bool stopping() const { return stopping_; }

 private:
  void reap();
  void make_room();

  std::size_t max_admitted_;
  std::function<void(Connection&)> serve_;
  std::atomic<bool> stopping_ = false;
  std::mutex mutex_;
  std::list<Connection> all_;  // oldest first
};

}  // namespace treekey::etsi
