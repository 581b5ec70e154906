#pragma once

#include <memory>

#include "daemon/engine/link/agreement_table.hpp"
#include "daemon/engine/link/context.hpp"
#include "daemon/engine/link/outbox.hpp"
#include "daemon/engine/link/pacer.hpp"
#include "daemon/engine/link/terms.hpp"

namespace treekey {

/// Runs the key agreements of one link: first one for the current key, and then any number for
/// one-time keys. The table holds them, and the pacer says when their messages may leave.
///
/// Each key goes into the key ring before its Confirm goes into the outbox. An agreement ends in a
/// KeyAgreed event, an AgreementFailed event, or silently if it is simply tried again.
class Agreements {
 public:
  Agreements(const LinkContext& context, const LinkTerms& terms, const Settings& machine,
             const LinkKeys& keys, PathEstimate& path, Outbox& outbox);

  /// The leader starts the agreement for the link's current key.
  void start_current_key(Time now);
  /// Sends the held messages that may leave now, and works towards `wanted` more keys for this
  /// host's pool. The leader starts agreements, and the follower demands them.
  void make_keys(std::size_t wanted, Time now);
  void yield_to_rotation(bool yielding) { pacer_->yield_to_rotation(yielding); }

  /// Handles Inputs, Outputs, Confirm or Abort. Returns the cost, as a number of inputs.
  /// Throws ProtocolError, as does on_demand().
  std::size_t on_message(const v1::PeerMessage& message, Time now);
  void on_demand(const v1::Demand& demand);
  /// The link has closed. Erases the keys for this host's pool that can no longer be confirmed.
  void abandon();

  /// Whether the link's current key is agreed, or has failed for good.
  [[nodiscard]] bool current_key_settled() const { return current_key_ == CurrentKey::settled; }
  /// The keys for this host's pool that are being agreed, or have been demanded.
  [[nodiscard]] std::size_t keys_coming() const { return keys_coming_; }
  [[nodiscard]] bool is_idle() const;
  [[nodiscard]] bool awaits_message() const;
  /// Whether the awaited messages may fill a packet.
  [[nodiscard]] bool awaits_large_message() const;
  /// Whether the peer is waiting for a message that the pacer holds back.
  [[nodiscard]] bool is_holding_back() const { return pacer_->is_holding() || keys_owed_ > 0; }
  [[nodiscard]] std::size_t bytes_in_flight() const { return table_.bytes_in_flight(); }

 private:
  using Entry = AgreementTable::Entry;

  enum class CurrentKey { not_started, running, settled };

  /// An agreement whose key is derived, but neither stored nor confirmed yet.
  struct AwaitingCommit {
    v1::Confirm confirm;
    Time since;
  };

  [[nodiscard]] bool leads() const { return terms_.role == Role::leader; }
  [[nodiscard]] KeyPurpose purpose_of(const Entry& entry) const;
  [[nodiscard]] Plan plan(v1::Purpose purpose, std::size_t agreements) const;

  void start(const Plan& plan, Time now);
  void start_one_time_keys(std::size_t wanted, Time now);
  void demand_one_time_keys(std::size_t wanted);
  Entry& join(const v1::Inputs& first, Time now);
  Entry& take_answer(std::uint64_t number, Time now);
  void continue_learning(Entry& entry, const v1::PeerMessage& reply, Time now);
  void send_and_await_answer(Entry& entry, const v1::PeerMessage& message, Time now);
  void confirm_group_if_ready(Time now);
  void store_and_confirm(v1::Confirm confirm, Time now);
  void send_abort(Entry& entry, v1::Abort::Reason reason, Time now);
  std::optional<std::string> lasting_cause(v1::Abort::Reason reason, bool aborted_here);
  void end_with_key(Entry& entry);
  void end_without_key(Entry& entry, std::optional<std::string> cause, Time now);
  void remove(Entry& entry);
  void settle_current_key();

  const LinkContext& context_;
  const LinkTerms& terms_;
  const Settings& machine_;
  PathEstimate& path_;
  Outbox& outbox_;

  AgreementTable table_;
  std::unique_ptr<Pacer> pacer_;
  std::vector<AwaitingCommit> awaiting_commit_;  // the oldest is first
  CurrentKey current_key_ = CurrentKey::not_started;
  std::size_t keys_coming_ = 0;
  std::size_t keys_owed_ = 0;  // on the leader: demanded by the follower, and not started yet
  InputForm latest_form_ = InputForm::vectors;
  int empty_secrets_in_a_row_ = 0;
};

}  // namespace treekey
