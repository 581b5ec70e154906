#pragma once

#include <map>

#include "common/net/dial.hpp"
#include "daemon/net/dial_queue.hpp"
#include "daemon/net/handshaker.hpp"

namespace treekey {

/// Runs the dials that the engine asks for: TCP and then TLS, to each of a peer's addresses in
/// turn.
///
/// A slow path looks like a dead path until its first answer comes. A long timeout would suit the
/// first, but delay the recovery from an outage. So an attempt that times out is not closed. It
/// becomes a late attempt and gets a longer wait, while the next attempts go ahead with the usual
/// wait. Whichever finishes first opens the link, and the engine then knows the path's real RTT.
class Dialler {
 public:
  struct Handlers {
    /// Whether the peer may present this identity. That can change while a dial runs.
    std::function<bool(const std::string& peer, const PublicKey& key)> accepts;
    /// `started` is when the dial began.
    std::function<void(Handshaker& done, Time started)> opened;
    std::function<void(const std::string& peer, const LinkError& error)> failed;
  };

  Dialler(asio::io_context& context, const TlsContext& tls, Handlers handlers);

  void dial(const PeerConfig& peer, const DialOptions& options);
  void cancel(const std::string& peer);
  /// Frees what is remembered about any other peer, and about host names that only those had.
  void forget_all_but(const PeerConfigs& peers);

 private:
  /// A connection that has timed out, and may yet succeed.
  struct LateAttempt {
    void drop();

    Dial::Route route;
    Time started;
    tcp::socket connecting;                  // until TCP has connected
    std::shared_ptr<Handshaker> handshaker;  // from then on
  };

  /// The dials of one peer. Its coroutines share it, and end soon after they are cancelled.
  struct Callee {
    [[nodiscard]] LinkError describe_failure(const Handshaker& failed) const;
    void end_dial();
    void end_all_attempts();

    std::string name;
    std::vector<Address> addresses;
    std::shared_ptr<const Identity> temporary_identity;  // as in the latest DialOptions
    Dial::Route last_route;                              // where a dial last got through
    unsigned failures_in_a_row = 0;
    std::uint64_t dial_number = 0;  // of the dial that is queued or running, or 0 for none
    std::weak_ptr<Dial> dial;
    std::weak_ptr<Handshaker> handshaker;
    std::map<tcp::endpoint, std::shared_ptr<LateAttempt>> late;  // at most one for each endpoint
    std::optional<LinkError>
        late_error;  // a mistake that a late attempt found; the next failed dial reports it
  };
  using CalleePtr = std::shared_ptr<Callee>;

  Task<> run_dial(CalleePtr callee, std::uint64_t number, DialOptions options);
  void keep_as_late(const CalleePtr& callee, DialPriority priority, LateAttempt attempt);
  Task<> finish_late(CalleePtr callee, std::shared_ptr<LateAttempt> attempt);
  std::shared_ptr<Handshaker> begin_tls(const Callee& callee, tcp::socket socket,
                                        const Dial::Route& route) const;
  void succeed(Callee& callee, Handshaker& done, const Dial::Route& route, Time started) const;

  asio::io_context& context_;
  const TlsContext& tls_;
  Handlers handlers_;
  Resolver resolver_;
  DialQueue queue_;
  std::map<std::string, CalleePtr> callees_;
  std::uint64_t last_dial_number_ = 0;
  std::size_t late_attempts_ = 0;
  std::size_t most_late_attempts_;
};

}  // namespace treekey
