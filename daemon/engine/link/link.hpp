#pragma once

#include "daemon/engine/link/agreements.hpp"
#include "daemon/engine/link/assignments.hpp"
#include "daemon/engine/link/changes.hpp"
#include "daemon/engine/link/liveness.hpp"
#include "daemon/engine/link/psk_choice.hpp"

namespace treekey {

/// The peer protocol on one TLS connection.
///
///     awaiting_hello ──► awaiting_select ──► active ──► retiring ──► closed
///           └──────────► awaiting_join ─────────────────────────────┘
///
/// A joining link, which has an invitation's temporary credentials, takes the lower path, and so
/// makes no key.
/// Any phase can also go straight to `closed`. A link never calls its Peer. Every function here
/// only queues frames and events, which the Peer collects with output() and take_events().
///
/// To add a message:
/// - Give it a field in PeerMessage (proto/peer.proto), a function here that sends it, like
///   request_redial(), and a case in on_work_message().
/// - An older host ignores it. If the sender must know that, add a field to Hello and a member to
///   Capabilities (common/protocol/hello.hpp), and check terms() before sending.
/// - If the Peer must act on it, report an event (events.hpp). Timers go in peer/timers.hpp.
/// - If it awaits an answer, account for that as for Assign, in activity(), finish_retiring() and
///   close().
class Link {
 public:
  enum class Phase { awaiting_hello, awaiting_join, awaiting_select, active, retiring, closed };

  /// Received bytes that are still to be read, and what the bytes before them have cost this turn
  /// of the event loop, in inputs.
  struct Turn {
    ByteView unread;
    std::size_t cost = 0;

    [[nodiscard]] bool is_over() const { return unread.empty() || cost >= inputs_in_turn; }
  };

  /// Sends Hello, or refuses a link that is not post-quantum where the configuration requires that.
  Link(const LinkContext& context, LinkId id, Handshake handshake, std::uint64_t instance_id,
       Time now);
  Link(const Link&) = delete;
  Link& operator=(const Link&) = delete;

  /// Handles messages until the turn is over or there is an event. The caller must handle the event
  /// before it calls again, since the meaning of the next message may depend on that.
  void receive(Turn& turn, Time now);
  /// Checks the timeouts, sends keep-alives, and lets a retiring link finish its work. Call it
  /// after any event, and at next_deadline(). With `yield_to_rotation`, that work waits.
  void advance(bool yield_to_rotation, Time now);
  [[nodiscard]] Time next_deadline() const;

  [[nodiscard]] bool has_events() const { return !outbox_.events.empty(); }
  std::vector<LinkEvent> take_events() { return std::exchange(outbox_.events, {}); }
  /// The queued frames, as two writes of which either may be empty. They are valid until
  /// clear_output(), and may leave only after the store has committed.
  [[nodiscard]] std::array<ByteView, 2> output() const;
  void clear_output(Time now);

  /// On the leader, in awaiting_select: makes this the active link, and starts its current key.
  void select(std::uint64_t sequence, Time now);
  /// A newer link has replaced this active link. It finishes what it has begun, and then closes.
  void retire(Time now);

  /// These five are for an active link.
  void request_redial();
  /// Sends nothing to a peer that does not understand notes.
  void send_notes(const Notes& notes);
  void make_keys(std::size_t wanted, Time now);
  [[nodiscard]] std::size_t room_to_assign() const;
  void assign(OrderId order, const KeyUse& use, std::vector<KeyRecord> keys, Time now);
  /// For a joining link, and for an active link whose terms() have the capability.
  [[nodiscard]] Changes& changes();

  /// Tells the peer that this connection crossed another, which stays.
  void close_as_duplicate();
  /// Tells the peer that another daemon with its identity has the link.
  void close_for_clone();
  /// Closes without a Close message. It does nothing on a closed link.
  void close(const std::optional<LinkError>& error = std::nullopt);
  void connection_lost(LinkError error, Time now);

  [[nodiscard]] LinkId id() const { return id_; }
  [[nodiscard]] Phase phase() const { return static_cast<Phase>(state_.index()); }
  [[nodiscard]] Role role() const { return role_; }
  [[nodiscard]] const Handshake& handshake() const { return handshake_; }
  /// The PSK that the link uses, without its secret. It is settled once Hello has come.
  [[nodiscard]] const Psk& psk() const { return psk_choice_.psk(); }
  [[nodiscard]] bool is_starting() const {
    return find_work() == nullptr && phase() != Phase::closed;
  }
  /// Whether the handshake had the temporary identity of an invitation, at either end.
  [[nodiscard]] bool is_joining_link() const { return temporary_end_ != TemporaryEnd::neither; }
  [[nodiscard]] Time opened_at() const { return opened_at_; }
  [[nodiscard]] const PathEstimate& path() const { return path_; }
  /// The instance ID that this host gave in its Hello.
  [[nodiscard]] std::uint64_t own_instance_id() const { return own_greeting_.instance_id; }
  /// The keys on their way to this host's pool.
  [[nodiscard]] std::size_t keys_coming() const;
  [[nodiscard]] bool is_stalling(Time now) const { return liveness_.is_stalling(now); }

  /// These four are for an active or a retiring link.
  [[nodiscard]] const LinkTerms& terms() const { return work().terms; }
  [[nodiscard]] std::uint64_t sequence() const { return work().sequence; }
  [[nodiscard]] Time selected_at() const { return work().selected_at; }
  [[nodiscard]] bool is_agreeing_current_key() const;

 private:
  enum class TemporaryEnd { neither, this_host, peer };

  struct AwaitingHello {};
  struct AwaitingJoin {
    std::unique_ptr<Changes> changes;
  };
  struct AwaitingSelect {
    LinkTerms terms;
    Changes::Ends ends;
  };

  /// What a link has once it is selected.
  struct Work {
    Work(Link& link, const AwaitingSelect& settled, std::uint64_t its_sequence, Time now);

    LinkTerms terms;
    std::uint64_t sequence;
    Time selected_at;
    Agreements agreements;
    Assignments assignments;
    Changes changes;
  };

  struct Active {
    std::unique_ptr<Work> work;
  };
  struct Retiring {
    std::unique_ptr<Work> work;
    bool done_sent = false;
    bool done_received = false;
  };
  struct Closed {};
  /// In the order of Phase.
  using State = std::variant<AwaitingHello, AwaitingJoin, AwaitingSelect, Active, Retiring, Closed>;

  [[nodiscard]] TemporaryEnd find_temporary_end() const;
  [[nodiscard]] Succession<Psk> offered_psks() const;
  /// Null unless the link is active or retiring.
  [[nodiscard]] Work* find_work() const;
  [[nodiscard]] Work& work() const;
  /// Until Hello has come, whether the link may become so.
  [[nodiscard]] bool is_post_quantum() const;
  [[nodiscard]] bool lacks_required_post_quantum() const;
  [[nodiscard]] std::string explain_lack_of_post_quantum() const;
  [[nodiscard]] Liveness::Activity activity() const;

  /// These three return the cost, as a number of inputs.
  std::size_t on_message(const v1::PeerMessage& message, Time now);
  std::size_t on_work_message(const v1::PeerMessage& message, Time now);
  std::size_t on_joining_message(const v1::PeerMessage& message);
  void on_hello(const v1::Hello& hello, Time now);
  void start_joining(const Greeting& theirs, const Changes::Ends& ends);
  void on_select(const v1::Select& select, Time now);
  void on_keep_alive(const v1::KeepAlive& keep_alive);
  void on_close(const v1::Close& message);
  /// The error for something that the other end has sent, marked unless that end is verified.
  [[nodiscard]] LinkError blame(std::string cause, v1::Fault fault) const;

  void activate(std::uint64_t sequence, Time now);
  void finish_retiring(bool yield_to_rotation, Time now);
  void send_keep_alive_if_due(Time now);
  void refuse(const std::string& cause);
  void send_close(v1::Close::Reason reason, const std::string& detail = {});

  LinkContext context_;
  LinkId id_;
  Role role_;
  Handshake handshake_;
  Time opened_at_;
  PathEstimate path_;
  TemporaryEnd temporary_end_;
  PskChoice psk_choice_;
  Greeting own_greeting_;
  /// Whether the other end has proved all its credentials. TLS proves the identity, but only Hello
  /// proves the PSK.
  bool verified_;

  FrameReader reader_;
  Outbox outbox_;
  std::size_t end_of_select_ = 0;  // in the queued frames, while Select is among them
  Liveness liveness_;
  State state_;
};

}  // namespace treekey
