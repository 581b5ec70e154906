#pragma once

#include <boost/asio/signal_set.hpp>
#include <functional>

#include "common/net/asio.hpp"

namespace treekey {

/// The signals that a server obeys: SIGHUP reloads, and SIGTERM or SIGINT stops.
class ServerSignals {
 public:
  /// Keeps a SIGHUP waiting until there is a ServerSignals. It would otherwise end the process.
  static void hold_sighup();

  /// The event loop calls `reload` at each SIGHUP until it has called `stop`.
  ServerSignals(asio::io_context& context, std::function<void()> reload,
                std::function<void()> stop);
  ServerSignals(const ServerSignals&) = delete;
  ServerSignals& operator=(const ServerSignals&) = delete;
  ~ServerSignals() { hold_sighup(); }

 private:
  void wait_for_sighup();

  // One set would deliver the lowest number first, so a backlog of SIGHUPs would delay a SIGTERM.
  asio::signal_set reload_signal_;
  asio::signal_set stop_signals_;
  std::function<void()> reload_;
  bool stopped_ = false;
};

}  // namespace treekey
