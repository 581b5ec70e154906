#pragma once

#include <functional>
#include <unordered_map>

#include "common/protocol/agreement.hpp"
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
};

/// The agreements in flight on one link. It stores each key before it confirms it.
class Agreements {
 public:
  using Send = std::function<void(const v1::PeerMessage&)>;
  using Report = std::function<void(const Outcome&)>;

  /// `batch` is the setting, if there is one.
  Agreements(const AgreementContext& context, Role role, std::optional<std::size_t> batch,
             const Lifetimes& lifetimes, KeyRing& ring, Send send, Report report);

  /// Leader: begins the link's one agreement for a current key.
  void start_current(Time now);
  /// Works towards `wanted` more keys for this side's pool and, on the leader, towards the keys
  /// that the follower asked for.
  void top_up(std::size_t wanted, Time now);
  /// Leader: notes a Demand.
  void owe(std::size_t count);

  /// For Inputs, Outputs, Confirm and Abort. Throws ProtocolError.
  void receive(const v1::PeerMessage& message, Time now);

  /// Keys on their way to this side's pool.
  [[nodiscard]] std::size_t making() const { return making_; }
  [[nodiscard]] bool idle() const { return running_.empty() && making_ == 0 && owed_ == 0; }
  /// Since when the peer has owed a message of an agreement; Time::max() if it owes none.
  [[nodiscard]] Time waiting_since() const;
  /// The link has ended: erases the keys that can no longer be confirmed and were meant for here.
  void abandon();

 private:
  struct Running {
    template <typename... Arguments>
    explicit Running(Arguments&&... arguments) : agreement(std::forward<Arguments>(arguments)...) {}
    Agreement agreement;
    std::optional<KeyId> stored;
    Time sent;
    bool ripe = false;  // it is this side's turn, so the peer may say nothing about it
  };

  /// An agreement whose key is derived, and neither stored nor confirmed yet.
  struct Ripe {
    v1::Confirm confirm;
    Time since;
  };

  [[nodiscard]] KeyState state_for(v1::Purpose purpose) const;
  [[nodiscard]] std::size_t batch_for(std::size_t agreements) const;
  void start(v1::Purpose purpose, std::size_t batch, Time now);
  void admit(const v1::Inputs& first);
  std::string explain(v1::Abort::Reason reason, bool own);
  void confirm(v1::Confirm confirm, Time now);
  void finish(std::uint64_t number, std::optional<std::string> failure, Time now);

  AgreementContext context_;
  Role role_;
  std::optional<std::size_t> fixed_batch_;
  Lifetimes lifetimes_;
  KeyRing& ring_;
  Send send_;
  Report report_;

  std::unordered_map<std::uint64_t, Running> running_;
  std::vector<Ripe> ripe_;  // of those, oldest first
  std::size_t inputs_ = 0;  // follower: in one batch of each of those
  std::uint64_t last_number_ = 0;
  std::size_t making_ = 0;
  std::size_t owed_ = 0;
  Time last_progress_;
  bool current_begun_ = false;
  int empty_secrets_ = 0;
  Duration round_trip_ = Duration::max();  // the least seen, which is the path's and not a queue's
};

}  // namespace treekey
