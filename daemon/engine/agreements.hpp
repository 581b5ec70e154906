#pragma once

#include <functional>
#include <map>
#include <unordered_map>

#include "common/config/config.hpp"
#include "common/protocol/agreement.hpp"
#include "daemon/engine/window.hpp"
#include "daemon/store/key_ring.hpp"

namespace treekey {

constexpr v1::Purpose pool_of(Role role) {
  return role == Role::leader ? v1::PURPOSE_LEADER_POOL : v1::PURPOSE_FOLLOWER_POOL;
}

/// How an agreement ended.
struct Outcome {
  v1::Purpose purpose = v1::PURPOSE_UNSPECIFIED;
  std::optional<KeyId> key;  ///< stored here and confirmed by the peer
  std::string failure;       ///< without a key: the cause, or empty if another try is under way
  std::uint64_t steps = 0;
  std::uint64_t round_trips = 0;
  InputForm form = InputForm::vectors;
};

/// The agreements in flight on one link. It stores each key before it confirms it.
///
/// The current key goes first. One-time agreements start once it is settled, and their messages
/// wait here, not in the path, while the window is full or another link makes its current key.
class Agreements {
 public:
  using Send = std::function<void(const v1::PeerMessage&)>;
  using Report = std::function<void(const Outcome&)>;

  /// What holds for the whole link.
  struct Terms {
    Role role;
    const LinkSettings& settings;
    Lifetimes lifetimes;
    Duration round_trip;  ///< of the handshake
    bool post_quantum;
  };

  Agreements(const AgreementContext& context, const Terms& terms, KeyRing& ring, Send send,
             Report report);

  /// Leader: begins the link's one agreement for a current key.
  void start_current(Time now);
  /// Works towards `wanted` more keys for this side's pool and, on the leader, towards the keys
  /// that the follower asked for.
  void top_up(std::size_t wanted, Time now);
  /// Leader: notes a Demand.
  void owe(std::size_t count);
  /// Whether another link is making its current key.
  void give_way(bool to_other_link) { giving_way_ = to_other_link; }

  /// For Inputs, Outputs, Confirm and Abort. Returns the inputs that it worked on, expanded. Throws
  /// ProtocolError.
  std::size_t receive(const v1::PeerMessage& message, Time now);

  /// The link's current key is confirmed, or has failed for good.
  [[nodiscard]] bool settled() const { return current_ == Current::settled; }
  /// Keys on their way to this side's pool.
  [[nodiscard]] std::size_t making() const { return making_; }
  [[nodiscard]] bool idle() const { return running_.empty() && making_ == 0 && owed_ == 0; }
  /// Whether the peer owes a message.
  [[nodiscard]] bool expecting() const;
  /// Whether what it owes may fill a packet.
  [[nodiscard]] bool expecting_large() const;
  /// Whether this side owes one that waits its turn.
  [[nodiscard]] bool holding() const { return !held_.empty() || owed_ > 0; }
  [[nodiscard]] std::size_t unanswered_bytes() const { return unanswered_bytes_; }
  [[nodiscard]] const Window& window() const { return window_; }

  /// The link has ended: erases the keys that can no longer be confirmed and were meant for here.
  void abandon();

 private:
  enum class Current { to_come, running, settled };

  struct Running {
    template <typename... Arguments>
    explicit Running(Arguments&&... arguments) : agreement(std::forward<Arguments>(arguments)...) {}
    [[nodiscard]] bool one_time() const { return agreement.purpose() != v1::PURPOSE_CURRENT; }

    Agreement agreement;
    std::optional<KeyId> stored;
    Time sent;
    std::size_t unanswered = 0;  // the size of the message sent then, or 0 on this side's turn
  };

  /// An agreement whose key is derived, and neither stored nor confirmed yet.
  struct Ripe {
    v1::Confirm confirm;
    Time since;
  };

  [[nodiscard]] Plan plan_for(v1::Purpose purpose, std::size_t agreements) const;
  [[nodiscard]] bool may_send() const;
  void demand(std::size_t wanted);
  void start(const Plan& plan, Time now);
  void admit(const v1::Inputs& first, Time now);
  void note_answer(Running& running, Time now);
  void reply_in_turn(Running& running, const v1::PeerMessage& message, Time now);
  void release_held(Time now);
  void ask(Running& running, const v1::PeerMessage& message, Time now);
  void confirm(v1::Confirm confirm, Time now);
  void abort(std::uint64_t number, v1::Abort::Reason reason, Time now);
  std::string explain(v1::Abort::Reason reason, bool own);
  void finish(std::uint64_t number, std::optional<std::string> failure, Time now);

  AgreementContext context_;
  Role role_;
  std::optional<std::size_t> fixed_batch_;
  std::optional<InputForm> fixed_form_;
  Lifetimes lifetimes_;
  bool post_quantum_;
  KeyRing& ring_;
  Send send_;
  Report report_;

  std::unordered_map<std::uint64_t, Running> running_;
  std::vector<Ripe> ripe_;                         // of those, oldest first
  std::map<std::uint64_t, v1::PeerMessage> held_;  // the oldest goes first, for its key's sake
  std::size_t inputs_ = 0;                         // in one batch of each running agreement
  std::uint64_t last_number_ = 0;
  std::size_t making_ = 0;
  std::size_t owed_ = 0;
  Current current_ = Current::to_come;
  Time current_began_;  // follower
  int empty_secrets_ = 0;

  Window window_;
  bool slow_;                   // see slow_round
  std::size_t unanswered_ = 0;  // messages in the window
  std::size_t unanswered_bytes_ = 0;
  Time last_asked_;
  bool giving_way_ = false;
  bool vectors_ = true;  // in the latest agreement
};

}  // namespace treekey
