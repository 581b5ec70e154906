#pragma once

#include <deque>

#include "common/protocol/framing.hpp"
#include "daemon/engine/agreements.hpp"
#include "daemon/engine/io.hpp"
#include "daemon/engine/liveness.hpp"
#include "daemon/engine/order.hpp"

namespace treekey {

/// The protocol on one TLS connection: greeting, selection, work, and retirement.
class Link {
 public:
  enum class Phase {
    awaiting_hello,
    awaiting_select,
    active,
    retiring,  ///< replaced; finishes what it began
    closed,
  };

  /// What a link tells the peer that it belongs to.
  class Owner {
   public:
    virtual ~Owner() = default;
    /// On the leader, the owner selects the link or closes it.
    virtual void greeted(Link& link, const Greeting& theirs) = 0;
    virtual void selected(Link& link) = 0;
    virtual void agreed(Link& link, const Outcome& outcome) = 0;
    virtual void asked_to_redial() = 0;
    /// The peer has given the link to another daemon with this host's identity.
    virtual void displaced(Link& link) = 0;
    /// `trouble` is empty for an orderly end, and for any end of a link that was retiring.
    virtual void ended(Link& link, const std::optional<Trouble>& trouble) = 0;
  };

  struct Context {
    Owner& owner;
    Io& io;
    Random& random;
    const PeerConfig& config;
    KeyRing& ring;
    Role role;
    std::uint64_t run;
  };

  Link(const Context& context, LinkId id, Handshake handshake);
  Link(const Link&) = delete;
  Link& operator=(const Link&) = delete;

  /// Sends Hello, or refuses a link that is not post-quantum where that is required.
  void begin();

  /// See Engine::link_received.
  ByteView receive(ByteView bytes);
  /// Keeps the link alive, gives up on a dead one, and closes a retiring one that is done. While
  /// the peer is `rotating`, the agreements of this one wait.
  void maintain(bool rotating);
  /// Unless an event comes, maintain() has no work before this.
  [[nodiscard]] Time due() const;
  /// Sends the queued frames, and returns their size. Call it after the store has committed.
  std::size_t flush();
  void discard_output() { output_.clear(); }

  void select(std::uint64_t sequence);
  void retire();
  void ask_to_redial();
  void make_keys(std::size_t wanted);
  /// How many keys assign() may be given now.
  [[nodiscard]] std::size_t room_to_assign() const;
  void assign(const std::shared_ptr<Order>& order, std::vector<KeyRecord> keys);

  void close_as_duplicate();
  void close_for_other_copy();
  void close(const std::optional<Trouble>& trouble);
  /// The connection has ended.
  void broke(Trouble trouble);

  [[nodiscard]] LinkId id() const { return id_; }
  [[nodiscard]] Phase phase() const { return phase_; }
  [[nodiscard]] const Handshake& handshake() const { return handshake_; }
  [[nodiscard]] bool greeted() const;
  [[nodiscard]] std::uint64_t own_run() const { return greeting_.run; }
  [[nodiscard]] bool post_quantum() const;
  /// These three are set once the link is selected.
  [[nodiscard]] std::uint64_t sequence() const { return sequence_; }
  [[nodiscard]] Time selected_at() const { return selected_at_; }
  [[nodiscard]] const Lifetimes& lifetimes() const { return lifetimes_; }
  [[nodiscard]] std::size_t making() const { return agreements_ ? agreements_->making() : 0; }
  [[nodiscard]] bool making_current_key() const;
  /// The handshake's round trip, less the losses that the link's own messages show it to have had.
  [[nodiscard]] Duration usual_handshake() const;
  [[nodiscard]] bool stalling() const { return liveness_.stalling(context_.io.now()); }

 private:
  [[nodiscard]] Liveness::Activity activity() const;
  /// Returns the inputs that it worked on.
  std::size_t dispatch(const v1::PeerMessage& message, Time now);
  void dispatch_work(const v1::PeerMessage& message);
  void on_select(const v1::Select& select);
  void on_hello(const v1::Hello& hello);
  void on_assign(const v1::Assign& assign);
  void on_assigned(const v1::Assigned& assigned);
  void on_close(const v1::Close& close_message);
  void activate(std::uint64_t sequence);
  void refuse(const std::string& cause);
  void send_close(v1::Close::Reason reason, const std::string& detail = {});
  void send(const v1::PeerMessage& message);

  Context context_;
  LinkId id_;
  Handshake handshake_;
  LinkKeys keys_;
  Greeting greeting_;
  Lifetimes lifetimes_{};
  bool seeds_ = false;

  Phase phase_ = Phase::awaiting_hello;
  std::uint64_t sequence_ = 0;
  std::optional<Agreements> agreements_;  // once selected
  std::deque<Assignment> assignments_;
  std::size_t assign_limit_;
  std::size_t assigning_ = 0;       // the keys in those
  std::size_t assigned_early_ = 0;  // before the current key
  bool done_sent_ = false;
  bool done_received_ = false;

  FrameReader reader_;
  std::string output_;
  std::size_t select_end_ = 0;  // in the output, if Select is there
  Time selected_at_;
  Liveness liveness_;
};

}  // namespace treekey
