#include "common/protocol/agreement.hpp"

#include <algorithm>
#include <boost/intrusive/list.hpp>

#include "common/protocol/framing.hpp"
#include "common/tpm/equalization.hpp"
#include "common/util/prefetch.hpp"

namespace treekey {
namespace {

using Body = v1::PeerMessage::BodyCase;

/// More than the rest of an Inputs message can take.
constexpr std::size_t inputs_overhead = 1024;

void assign(std::string* field, ByteView bytes) { field->assign(as_chars(bytes)); }

std::size_t checked_batch(const Settings& settings, const v1::Inputs& first) {
  if (first.batch() < 1 || first.batch() > largest_batch(settings)) {
    throw ProtocolError("malformed message: a batch of {} steps is outside 1 to {}", first.batch(),
                        largest_batch(settings));
  }
  return first.batch();
}

v1::Purpose checked_purpose(const v1::Inputs& first) {
  if (first.purpose() == v1::PURPOSE_UNSPECIFIED || !v1::Purpose_IsValid(first.purpose())) {
    throw ProtocolError("malformed message: agreement {} has no known purpose", first.agreement());
  }
  return first.purpose();
}

Seed checked_seed(const AgreementContext& context, const v1::Inputs& first) {
  Seed seed;
  if (!context.seeds) throw ProtocolError("malformed message: a seed that was not negotiated");
  if (first.seed().size() != seed.size()) {
    throw ProtocolError("malformed message: a seed of {} bytes, not {}", first.seed().size(),
                        seed.size());
  }
  std::ranges::copy(as_bytes(first.seed()), seed.begin());
  return seed;
}

/// The one batch that is unpacked at a time, for all agreements.
InputBatch& scratch_batch(const Settings& settings, std::size_t steps) {
  thread_local InputBatch batch(settings, steps);
  batch.reshape(settings, steps);
  return batch;
}

void unpack(InputBatch& batch, const Settings& settings, const std::string& packed) {
  if (packed.size() != batch.packed_size()) {
    throw ProtocolError("malformed message: {} bytes of inputs, not {}", packed.size(),
                        batch.packed_size());
  }
  if (!batch.unpack(as_bytes(packed))) {
    throw ProtocolError("an input value is out of range for M={}", settings.m());
  }
}

}  // namespace

std::size_t largest_batch(const Settings& settings) {
  const std::size_t room = (max_frame_size - inputs_overhead) / 2;
  return std::min(Settings::max_batch, room / InputBatch::packed_size(settings, 1));
}

Agreement::Agreement(const AgreementContext& context, Role role, std::uint64_t number,
                     v1::Purpose purpose, std::size_t batch)
    : context_(context),
      role_(role),
      number_(number),
      purpose_(purpose),
      awaiting_(role == Role::leader ? Awaiting::outputs : Awaiting::first_inputs),
      machine_(context.settings, role, draw_weights(context.settings, context.random)),
      batch_(batch) {}

Agreement::Agreement(const AgreementContext& context, std::uint64_t number, const Plan& plan,
                     v1::PeerMessage& first)
    : Agreement(context, Role::leader, number, plan.purpose,
                std::min(plan.batch, largest_batch(context.settings))) {
  v1::Inputs& inputs = *first.mutable_inputs();
  inputs.Clear();
  inputs.set_purpose(purpose_);
  inputs.set_batch(static_cast<std::uint32_t>(batch_));
  if (plan.form == InputForm::seed) {
    assign(inputs.mutable_seed(), context.random.public_bytes(sizeof(Seed)));
    seeded_.emplace(context.settings, checked_seed(context, inputs));
  }
  send_inputs(scratch_batch(context.settings, batch_), inputs);
  requeue_and_prefetch_next();
}

Agreement::Agreement(const AgreementContext& context, const v1::Inputs& first)
    : Agreement(context, Role::follower, first.agreement(), checked_purpose(first),
                checked_batch(context.settings, first)) {
  if (!first.seed().empty()) seeded_.emplace(context.settings, checked_seed(context, first));
}

Agreement::Event Agreement::receive(const v1::PeerMessage& message, v1::PeerMessage& reply) {
  requeue_and_prefetch_next();
  // Whatever throws below leaves the agreement dead.
  const Awaiting awaited = std::exchange(awaiting_, Awaiting::nothing);
  const Body body = agreement_of(message) == number_ ? message.body_case() : Body::BODY_NOT_SET;
  switch (awaited) {
    case Awaiting::first_inputs:
      if (body == Body::kInputs) return on_inputs(message.inputs(), reply);
      break;
    case Awaiting::inputs_or_confirm:
      if (body == Body::kInputs) return on_inputs(message.inputs(), reply);
      [[fallthrough]];
    case Awaiting::confirm:
      if (body == Body::kConfirm) return on_confirm(message.confirm(), reply);
      if (body == Body::kAbort) return Event::aborted;
      break;
    case Awaiting::outputs:
      if (body == Body::kOutputs) return on_outputs(message.outputs(), reply);
      if (body == Body::kAbort) return Event::aborted;
      break;
    case Awaiting::nothing:
      break;
  }
  throw ProtocolError("out-of-order message in agreement {}", number_);
}

Root Agreement::take_root() { return std::exchange(root_, std::nullopt).value(); }

// In a bulk request hundreds of agreements take turns, and each one's state leaves the processor's
// cache before its next message. The peer answers in order, so the agreement behind this one in the
// queue is nearly always the next to get a message, and its state can load while this one works.
// A wrong guess costs only time.
void Agreement::requeue_and_prefetch_next() {
  namespace intrusive = boost::intrusive;
  using Hook = intrusive::member_hook<Agreement, QueueHook, &Agreement::place_in_queue_>;
  thread_local intrusive::list<Agreement, Hook, intrusive::constant_time_size<false>> queue;
  const auto next =
      place_in_queue_.is_linked() ? queue.erase(queue.iterator_to(*this)) : queue.end();
  if (next != queue.end() && std::next(next) != queue.end()) {  // two agreements stay in the cache
    next->machine_.prefetch();
    if (next->seeded_) next->seeded_->prefetch();
    // Finding those buffers reads the Agreement object, so that object loads one turn sooner. The
    // line in front of it usually holds what its owner knows about it.
    prefetch_memory(&*std::next(next), sizeof(Agreement), cache_line);
  }
  queue.push_back(*this);
}

void Agreement::send_inputs(InputBatch& batch, v1::Inputs& inputs) {
  inputs.set_agreement(number_);
  inputs.set_round(round_);
  if (seeded_) {
    seeded_->next(batch);
  } else {
    batch.draw(context_.random, first_);
    batch.draw_packed(context_.random, second_);
    inputs.set_first_inputs(first_);
    inputs.set_second_inputs(second_);
  }
  assign(inputs.mutable_first_outputs(), machine_.evaluate(batch));
  awaiting_ = Awaiting::outputs;
}

/// Follower: the next batch, from the seed or as it was `written`.
void Agreement::take_inputs(InputBatch& batch, const std::string& written) {
  if (!seeded_) {
    unpack(batch, context_.settings, second_ = written);
  } else if (written.empty()) {
    seeded_->next(batch);
  } else {
    throw ProtocolError("malformed message: agreement {} has both a seed and vectors", number_);
  }
}

Agreement::Event Agreement::on_inputs(const v1::Inputs& inputs, v1::PeerMessage& reply) {
  check_round(inputs.round());
  if (steps() >= context_.settings.step_limit()) {
    return give_up(v1::Abort::REASON_NO_CONVERGENCE, reply);
  }
  InputBatch& batch = scratch_batch(context_.settings, batch_);
  if (round_ > 0) {
    if (!inputs.seed().empty()) throw ProtocolError("malformed message: a seed after round 0");
    seeded_ ? seeded_->repeat(batch) : unpack(batch, context_.settings, second_);
    learn(batch, inputs.previous_outputs());
  }

  v1::Outputs& outputs = *reply.mutable_outputs();
  outputs.set_agreement(number_);
  outputs.set_round(round_++);
  take_inputs(batch, inputs.first_inputs());
  assign(outputs.mutable_first_outputs(), machine_.evaluate(batch));
  learn(batch, inputs.first_outputs());
  // The weights now rest until the leader answers, so a Confirm finds the very ones tagged here.
  assign(outputs.mutable_tag(), tag());
  take_inputs(batch, inputs.second_inputs());
  assign(outputs.mutable_second_outputs(), machine_.evaluate(batch));
  awaiting_ = Awaiting::inputs_or_confirm;
  return Event::learned;
}

Agreement::Event Agreement::on_outputs(const v1::Outputs& outputs, v1::PeerMessage& reply) {
  check_round(outputs.round());
  if (outputs.tag().size() != sizeof(Tag)) {
    throw ProtocolError("malformed message: a tag of {} bytes", outputs.tag().size());
  }
  InputBatch& batch = scratch_batch(context_.settings, batch_);
  seeded_ ? seeded_->repeat(batch) : unpack(batch, context_.settings, first_);
  learn(batch, outputs.first_outputs());
  if (equal_in_constant_time(tag(), as_bytes(outputs.tag()))) {
    if (!derive(reply)) return give_up(v1::Abort::REASON_EMPTY_SECRET, reply);
    awaiting_ = Awaiting::confirm;
    return Event::derived;
  }
  if (steps() >= context_.settings.step_limit()) {
    return give_up(v1::Abort::REASON_NO_CONVERGENCE, reply);
  }
  v1::Inputs& inputs = *reply.mutable_inputs();
  inputs.Clear();
  seeded_ ? seeded_->next(batch) : unpack(batch, context_.settings, second_);
  assign(inputs.mutable_previous_outputs(), machine_.evaluate(batch));
  learn(batch, outputs.second_outputs());
  ++round_;
  send_inputs(batch, inputs);
  return Event::learned;
}

Agreement::Event Agreement::on_confirm(const v1::Confirm& confirm, v1::PeerMessage& reply) {
  if ((role_ == Role::follower && !derive(reply)) ||
      !equal_in_constant_time(partner_confirmation_, as_bytes(confirm.confirmation()))) {
    root_.reset();
    throw ProtocolError("the confirmation of agreement {} is wrong, so the keys differ", number_);
  }
  return role_ == Role::follower ? Event::derived : Event::finished;
}

Agreement::Event Agreement::give_up(v1::Abort::Reason reason, v1::PeerMessage& reply) {
  reply.mutable_abort()->set_agreement(number_);
  reply.mutable_abort()->set_reason(reason);
  return Event::gave_up;
}

void Agreement::check_round(std::uint32_t round) const {
  if (round != round_) {
    throw ProtocolError("out-of-order message: round {} of agreement {} in place of round {}",
                        round, number_, round_);
  }
}

void Agreement::learn(const InputBatch& batch, const std::string& partner_outputs) {
  if (partner_outputs.size() != outputs_size(batch.steps())) {
    throw ProtocolError("malformed message: {} bytes of outputs, not {}", partner_outputs.size(),
                        outputs_size(batch.steps()));
  }
  machine_.learn(batch, as_bytes(partner_outputs));
  ++batches_;
}

Tag Agreement::tag() const {
  return context_.keys.tag(Role::follower, number_, batches_, machine_.weights());
}

bool Agreement::derive(v1::PeerMessage& reply) {
  equalized_ = equalized_secret(machine_.weights(), context_.settings.l());
  if (equalized_.empty()) return false;
  const KeyKind kind = purpose_ == v1::PURPOSE_CURRENT ? KeyKind::current : KeyKind::one_time;
  root_ = context_.keys.root(equalized_, context_.settings, number_, kind);
  partner_confirmation_ = root_->confirmation(opposite(role_));
  reply.mutable_confirm()->set_agreement(number_);
  assign(reply.mutable_confirm()->mutable_confirmation(), root_->confirmation(role_));
  return true;
}

}  // namespace treekey
