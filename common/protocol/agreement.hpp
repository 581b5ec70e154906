#pragma once

#include <boost/intrusive/list_hook.hpp>
#include <optional>

#include "common/protocol/key_schedule.hpp"
#include "common/tpm/machine.hpp"
#include "proto/peer.pb.h"

namespace treekey {

/// What one side brings to every agreement on a link. It outlives them.
struct AgreementContext {
  Settings settings;
  const LinkKeys& keys;
  Random& random;
  bool seeds = false;  ///< both sides have said that they understand them
};

/// What the leader chooses for each agreement.
struct Plan {
  v1::Purpose purpose = v1::PURPOSE_CURRENT;
  std::size_t batch = 1;
  InputForm form = InputForm::vectors;
};

/// The most steps that a batch may have, so that two batches fit a frame.
std::size_t largest_batch(const Settings& settings);

/// The agreement that an Inputs, Outputs, Confirm or Abort belongs to. Empty for other messages.
inline std::optional<std::uint64_t> agreement_of(const v1::PeerMessage& message) {
  if (message.has_inputs()) return message.inputs().agreement();
  if (message.has_outputs()) return message.outputs().agreement();
  if (message.has_confirm()) return message.confirm().agreement();
  if (message.has_abort()) return message.abort().agreement();
  return std::nullopt;
}

/// One side of one key agreement, with no I/O: messages go in and come out.
///
///     leader                                follower
///     Inputs: batches 2r and 2r+1    →
///                                    ←      Outputs: both batches, and a tag of the weights
///     … until the leader's weights give the same tag …
///     Confirm                        →
///                                    ←      Confirm
///
/// The sides take strict turns, and either may send Abort in place of its next message. With a seed
/// in the first Inputs, none of them carries vectors. An agreement must be used and destroyed on
/// one thread.
class Agreement {
 public:
  /// What a message did, and what the caller must do about it.
  enum class Event {
    learned,   ///< send the reply
    derived,   ///< store take_root(), then send the reply; the follower has now finished
    finished,  ///< the leader has the follower's confirmation; there is no reply
    gave_up,   ///< no key; send the reply, which is an Abort
    aborted,   ///< no key; the message was an Abort, and there is no reply
  };

  /// The leader's side. `first` becomes the message to send.
  Agreement(const AgreementContext& context, std::uint64_t number, const Plan& plan,
            v1::PeerMessage& first);
  /// The follower's side, for the leader's first message, which goes to receive() next.
  Agreement(const AgreementContext& context, const v1::Inputs& first);

  /// Throws ProtocolError for a message that is malformed or out of order. Passing the same
  /// `reply` each time reuses its buffers.
  Event receive(const v1::PeerMessage& message, v1::PeerMessage& reply);

  /// Once, after Event::derived.
  Root take_root();
  /// After Event::derived.
  [[nodiscard]] const Secret& equalized() const { return equalized_; }

  [[nodiscard]] v1::Purpose purpose() const { return purpose_; }
  [[nodiscard]] InputForm form() const { return seeded_ ? InputForm::seed : InputForm::vectors; }
  /// In one batch.
  [[nodiscard]] std::size_t inputs() const { return batch_ * context_.settings.size(); }
  /// The steps learnt so far.
  [[nodiscard]] std::uint64_t steps() const { return batches_ * batch_; }
  /// The rounds of learning so far, and one for the confirmations.
  [[nodiscard]] std::uint64_t round_trips() const { return (batches_ + 1) / 2 + 1; }

 private:
  enum class Awaiting { first_inputs, inputs_or_confirm, outputs, confirm, nothing };

  Agreement(const AgreementContext& context, Role role, std::uint64_t number, v1::Purpose purpose,
            std::size_t batch);

  void requeue_and_prefetch_next();
  void send_inputs(InputBatch& batch, v1::Inputs& inputs);
  void take_inputs(InputBatch& batch, const std::string& written);
  Event on_inputs(const v1::Inputs& inputs, v1::PeerMessage& reply);
  Event on_outputs(const v1::Outputs& outputs, v1::PeerMessage& reply);
  Event on_confirm(const v1::Confirm& confirm, v1::PeerMessage& reply);
  Event give_up(v1::Abort::Reason reason, v1::PeerMessage& reply);

  void check_round(std::uint32_t round) const;
  void learn(const InputBatch& batch, const std::string& partner_outputs);
  [[nodiscard]] Tag tag() const;
  bool derive(v1::PeerMessage& reply);

  using QueueHook = boost::intrusive::list_member_hook<
      boost::intrusive::link_mode<boost::intrusive::auto_unlink>>;

  QueueHook place_in_queue_;  // among this thread's agreements, in the order of their last messages
  const AgreementContext& context_;
  Role role_;
  std::uint64_t number_;
  v1::Purpose purpose_;
  Awaiting awaiting_;
  Machine machine_;
  std::size_t batch_;
  std::optional<SeededInputs> seeded_;
  // Without a seed, the inputs still to be learnt. Packed, those of hundreds of agreements stay in
  // the cache.
  std::string first_;
  std::string second_;
  std::uint32_t round_ = 0;
  std::uint64_t batches_ = 0;
  Secret equalized_;
  std::optional<Root> root_;
  Digest partner_confirmation_{};
};

}  // namespace treekey
