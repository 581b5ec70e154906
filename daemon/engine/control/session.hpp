#pragma once

#include <variant>

#include "daemon/engine/control/services.hpp"

namespace treekey {

/// One client of the control socket. A session reads one request at a time. If it cannot answer
/// the request at once, it keeps it as a task, and says in wait() what the task needs.
class Session {
 public:
  /// Why a session cannot go on. Clients calls advance() again when that may have changed.
  struct Wait {
    enum class For {
      request,         ///< there is no task
      current_key,     ///< the peer's current key must change
      peer_event,      ///< the peer must make more keys ready, or go on with a renewal
      any_peer,        ///< the subscription must have news
      reload,          ///< the configuration must have been read
      client_to_read,  ///< has no deadline; a claim holds its keys meanwhile
    } reason = For::request;
    std::string peer;             ///< for `current_key` and `peer_event`
    Time deadline = Time::max();  ///< when the task ends in any case
  };

  Session(const Services& services, Caller caller)
      : services_(services), caller_(std::move(caller)) {}

  void receive(ByteView bytes);
  /// The client's socket has taken all that was sent, so a long reply may go on.
  void drained();
  /// Answers as much of the task as has become possible.
  void advance();
  /// Replaces the task, and whatever was about to be sent, with a failure. An idle session stays
  /// idle.
  void abort(const Error& error);
  /// The frames to send. Call it only after the store has committed.
  WipedVector<std::uint8_t> take_output();
  /// The client's socket has taken every byte that take_output() has returned.
  void output_written();

  [[nodiscard]] Wait wait() const;
  [[nodiscard]] bool has_task() const { return !std::holds_alternative<Idle>(task_); }
  /// The client broke the protocol, and is to be closed after the output.
  [[nodiscard]] bool is_broken() const { return broken_; }
  [[nodiscard]] uid_t account() const { return caller_.account(); }

 private:
  struct Idle {};
  struct Get {
    KeyUse use;
  };
  struct Watch {
    KeyUse use;
    std::string known_id;
  };
  struct WatchAll {};
  struct Rotate {
    std::uint64_t beyond_sequence;
    PairId pair;
  };
  struct NewKeys {
    std::shared_ptr<Order> order;
    PairId pair;
    Time requested_at;
  };
  struct Claim {
    std::unique_ptr<Claims::Ticket> ticket;
    std::size_t keys_sent = 0;
  };

  struct RenewPsk {
    PairId pair;
  };
  struct Reload {
    std::shared_ptr<const Reloads::Outcome> outcome;
  };

  struct Grant {
    Permission permission;
    std::uint64_t generation = 0;  // of the access rules that granted it; they count from 1
  };

  void mark_claim_delivered();
  void gather_ids(const v1::Request& request);
  void admit(const v1::Request& request);
  void begin(const v1::Request& request);
  void begin_for_peer(const v1::Request& request, Peer& peer);
  void begin_claim(const v1::ClaimRequest& request, Peer& peer);
  void get_by_id(const v1::GetRequest& request, Peer& peer);
  void begin_reload();
  void begin_watch_all(const v1::WatchAllRequest& request);
  void send_access(const v1::AccessRequest& request);
  void send_status(const std::string& only);
  /// Whether the request would be granted for that peer.
  [[nodiscard]] bool may_see(const std::string& peer) const;
  Peer& find_peer(const std::string& name);

  /// Each returns whether the task is complete, and throws if it has failed. These and advance()
  /// are in session_tasks.cpp.
  template <typename Task>
  bool resume(Task& task);
  bool resume(Idle& task);
  bool resume(Reload& task);
  bool resume(WatchAll& task);
  bool resume(Get& task, Peer& peer);
  bool resume(Watch& task, Peer& peer);
  bool resume(Rotate& task, Peer& peer);
  bool resume(NewKeys& task, Peer& peer);
  bool resume(Claim& task, Peer& peer);
  bool resume(RenewPsk& task, Peer& peer);
  void fail_if_replaced(PairId pair, Peer& peer) const;
  void fail_if_timed_out(const Peer& peer) const;

  v1::Key& add_key(KeyReply& reply, const KeyRecord& key, const KeyUse& use) const;
  void send_key(const KeyRecord* key, const KeyUse& use, Peer& peer);
  void send(v1::Reply& reply, bool more = false);
  void send_done();
  void send_failure(const Error& error);
  [[nodiscard]] Time now() const { return services_.io.now(); }

  const Services& services_;
  Caller caller_;
  FrameReader reader_;
  std::vector<KeyId> ids_;  // of a request that spans frames
  Grant grant_;             // of the latest request, as it was asked
  bool broken_ = false;
  std::unique_ptr<Subscription> subscription_;  // lasts from request to request

  std::variant<Idle, Get, Watch, WatchAll, Rotate, NewKeys, Claim, RenewPsk, Reload> task_;
  std::string peer_name_;
  Duration timeout_{};
  Time deadline_;

  WipedVector<std::uint8_t> output_;
  /// A claim whose last frame is in the output, or on its way into the socket.
  std::unique_ptr<Claims::Ticket> answered_claim_;
  std::size_t unread_ = 0;  // the bytes sent since the last drained()
};

}  // namespace treekey
