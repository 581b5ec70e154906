#pragma once

#include "client/lib/connection.hpp"

namespace treekey {

/// One request and its reply, carried across a restart of the daemon. It never waits, so that a
/// blocking client and an event loop can both drive it.
class Call {
 public:
  using Handler = std::function<void(const v1::Reply&)>;

  /// Until the descriptor is readable, or the time has come. It is -1 for a plain pause.
  struct Wait {
    int descriptor;
    Time until;
  };

  /// Each frame of the reply goes to `handle`. If the daemon goes away after it was reached, the
  /// call runs `prepare_retry` and asks again, until no frame has come for the timeout.
  Call(Connection& connection, Duration timeout, std::vector<v1::Request> frames, Handler handle,
       std::function<void(v1::Request& last_frame)> prepare_retry = {});

  /// Does what it can. Empty once the reply is complete. Throws Error.
  std::optional<Wait> advance();
  void cancel() { connection_.close(); }
  /// Makes the call wait for a daemon that is absent from the start, as it does for a daemon that
  /// goes away later.
  void expect_daemon() { reached_ = true; }

 private:
  bool exchange();

  Connection& connection_;
  Duration timeout_;
  std::vector<v1::Request> frames_;
  Handler handle_;
  std::function<void(v1::Request&)> prepare_retry_;
  Time deadline_ = BootClock::now() + timeout_;
  bool reached_ = false;
  bool sent_ = false;
};

/// Makes calls on one connection, one call at a time. What a call is given must outlive it.
class Calls {
 public:
  explicit Calls(const ClientOptions& options);

  Call plain(v1::Request request, Call::Handler handle,
             std::function<void(v1::Request&)> prepare_retry = {});
  Call status(const std::string& peer, v1::StatusReply& joined);

  Connection& connection() { return connection_; }
  [[nodiscard]] Duration timeout() const { return timeout_; }

 private:
  Connection connection_;
  Duration timeout_;
};

/// Blocks until the call is complete. `check`, if given, runs ten times a second, and may throw to
/// abandon the call.
void run_call(Call call, const std::function<void()>& check = {});

void append(std::vector<Key>& keys, std::vector<Key> more);

}  // namespace treekey
