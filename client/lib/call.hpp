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

/// The calls that take more than one plain request. What they are given must outlive them.
class Calls {
 public:
  explicit Calls(const ClientOptions& options);

  Call plain(v1::Request request, Call::Handler handle);
  Call status(const std::string& peer, v1::StatusReply& joined);
  Call new_keys(const std::string& peer, std::size_t count, const KeyOptions& options,
                std::function<void(std::vector<Key>)> receive);

  /// The frames of a claim, with a fresh token.
  static std::vector<v1::Request> prepare_claim(const std::string& peer,
                                                const std::vector<std::string>& ids,
                                                const std::string& label);
  Call claim(const std::vector<v1::Request>& frames, std::vector<Key>& keys);
  /// Erases the keys of that claim if they were `delivered`, and otherwise lets anybody claim them.
  /// If this fails, they stay reserved for a token that nobody else has, until they expire.
  Call settle(std::vector<v1::Request> frames, bool delivered);

 private:
  Connection connection_;
  Duration timeout_;
};

void append(std::vector<Key>& keys, std::vector<Key> more);

}  // namespace treekey
