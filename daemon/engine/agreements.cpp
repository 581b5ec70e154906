#include "daemon/engine/agreements.hpp"

#include "common/protocol/framing.hpp"
#include "daemon/engine/pace.hpp"

namespace treekey {
namespace {

using Event = Agreement::Event;

/// Some settings leave too little entropy for a block every time.
constexpr int max_empty_secrets_in_a_row = 50;

/// One for all links, so that its buffers are reused and an idle link holds none.
v1::PeerMessage& scratch_message() {
  thread_local v1::PeerMessage message;
  return message;
}

}  // namespace

Agreements::Agreements(const AgreementContext& context, Role role, std::optional<std::size_t> batch,
                       const Lifetimes& lifetimes, KeyRing& ring, Send send, Report report)
    : context_(context),
      role_(role),
      fixed_batch_(batch),
      lifetimes_(lifetimes),
      ring_(ring),
      send_(std::move(send)),
      report_(std::move(report)) {}

void Agreements::start_current(Time now) { start(v1::PURPOSE_CURRENT, batch_for(1), now); }

void Agreements::top_up(std::size_t wanted, Time now) {
  if (role_ == Role::follower) {
    const std::size_t count = std::min(wanted, max_agreements_in_flight - making_);
    if (count == 0) return;
    v1::PeerMessage message;
    message.mutable_demand()->set_count(static_cast<std::uint32_t>(count));
    send_(message);
    making_ += count;
    return;
  }
  const std::size_t batch = batch_for(running_.size() + wanted + owed_);
  const std::size_t limit = choose_parallelism(context_.settings, batch);
  while (running_.size() < limit && wanted + owed_ > 0) {
    // When both sides want keys, each gets half the places.
    const bool own = owed_ == 0 || (wanted > 0 && 2 * making_ < running_.size());
    --(own ? wanted : owed_);
    making_ += own ? 1 : 0;
    start(own ? v1::PURPOSE_LEADER_POOL : v1::PURPOSE_FOLLOWER_POOL, batch, now);
  }
}

void Agreements::owe(std::size_t count) {
  owed_ += count;
  if (owed_ > max_agreements_in_flight) {
    throw ProtocolError("the peer asked for over {} agreements at once, which is the limit",
                        max_agreements_in_flight);
  }
}

void Agreements::receive(const v1::PeerMessage& message, Time now) {
  const std::uint64_t number = agreement_of(message).value();
  if (role_ == Role::follower && message.has_inputs() && number > last_number_) {
    admit(message.inputs());
  }
  const auto entry = running_.find(number);
  if (entry == running_.end()) {
    throw ProtocolError("out-of-order message: agreement {} is not running", number);
  }
  if (entry->second.ripe) {
    throw ProtocolError("out-of-order message: it is the leader's turn in agreement {}", number);
  }
  Running& running = entry->second;
  if (role_ == Role::leader) round_trip_ = std::min(round_trip_, now - running.sent);
  running.sent = last_progress_ = now;

  v1::PeerMessage& reply = scratch_message();
  switch (running.agreement.receive(message, reply)) {
    case Event::learned:
      send_(reply);
      break;
    case Event::derived:
      running.ripe = true;
      ripe_.push_back({std::move(*reply.mutable_confirm()), now});
      break;
    case Event::gave_up:
      send_(reply);
      finish(number, explain(reply.abort().reason(), true), now);
      break;
    case Event::aborted:
      finish(number, explain(message.abort().reason(), false), now);
      break;
    case Event::finished:
      finish(number, std::nullopt, now);
      break;
  }
  if (ripe_.empty()) return;
  if (role_ == Role::leader &&
      should_gather(ripe_.size(), running_.size(), now - ripe_.front().since, round_trip_)) {
    return;
  }
  for (Ripe& each : std::exchange(ripe_, {})) confirm(std::move(each.confirm), now);
}

void Agreements::confirm(v1::Confirm confirm, Time now) {
  const std::uint64_t number = confirm.agreement();
  Running& running = running_.at(number);
  const KeyState state = state_for(running.agreement.purpose());
  v1::PeerMessage message;
  if (!ring_.has_room(state)) {
    message.mutable_abort()->set_agreement(number);
    message.mutable_abort()->set_reason(v1::Abort::REASON_STORE_FULL);
    send_(message);
    return finish(number, explain(v1::Abort::REASON_STORE_FULL, true), now);
  }
  running.stored = ring_.add(running.agreement.take_root(), state, now, lifetimes_);
  running.ripe = false;
  running.sent = now;
  *message.mutable_confirm() = std::move(confirm);
  send_(message);
  if (role_ == Role::follower) finish(number, std::nullopt, now);
}

Time Agreements::waiting_since() const {
  const bool waiting = !running_.empty() || (role_ == Role::follower && !current_begun_);
  return waiting ? last_progress_ : Time::max();
}

void Agreements::abandon() {
  for (const auto& [number, running] : running_) {
    if (running.stored && running.agreement.purpose() == pool_of(role_)) {
      ring_.discard(*running.stored);
    }
  }
}

KeyState Agreements::state_for(v1::Purpose purpose) const {
  if (purpose == v1::PURPOSE_CURRENT) return KeyState::rotating;
  return purpose == pool_of(role_) ? KeyState::pooled : KeyState::held;
}

std::size_t Agreements::batch_for(std::size_t agreements) const {
  return fixed_batch_.value_or(choose_batch(context_.settings, round_trip_, agreements));
}

void Agreements::start(v1::Purpose purpose, std::size_t batch, Time now) {
  v1::PeerMessage& first = scratch_message();
  const std::uint64_t number = ++last_number_;
  if (running_.empty()) last_progress_ = now;
  running_.try_emplace(number, context_, number, purpose, batch, first).first->second.sent = now;
  send_(first);
}

void Agreements::admit(const v1::Inputs& first) {
  if (running_.size() >= max_agreements_in_flight) {
    throw ProtocolError("the peer runs over {} agreements at once, which is the limit",
                        max_agreements_in_flight);
  }
  if (first.purpose() == v1::PURPOSE_CURRENT && std::exchange(current_begun_, true)) {
    throw ProtocolError("out-of-order message: a second current key on one link");
  }
  last_number_ = first.agreement();
  inputs_ += running_.try_emplace(last_number_, context_, first).first->second.agreement.inputs();
  if (inputs_ > max_inputs_in_flight) {
    throw ProtocolError("the peer's agreements have over {} inputs in a batch, which is the limit",
                        max_inputs_in_flight);
  }
}

std::string Agreements::explain(v1::Abort::Reason reason, bool own) {
  const std::string machine = to_string(context_.settings);
  switch (reason) {
    case v1::Abort::REASON_EMPTY_SECRET:
      if (++empty_secrets_ < max_empty_secrets_in_a_row) return "";
      return fmt::format(
          "equalization leaves an empty secret with {}; raise n or lower m on both hosts", machine);
    case v1::Abort::REASON_NO_CONVERGENCE:
      return fmt::format(
          "the machines did not converge within {} steps with {}; choose another [machine]",
          context_.settings.step_limit(), machine);
    case v1::Abort::REASON_STORE_FULL:
      return fmt::format("the key store on {} is full; claim keys or free space in runtime_dir",
                         own ? "this host" : "the peer");
    default:
      return "the peer gave up an agreement; see its log";
  }
}

void Agreements::finish(std::uint64_t number, std::optional<std::string> failure, Time now) {
  const auto entry = running_.extract(number);
  const Agreement& agreement = entry.mapped().agreement;
  Outcome outcome{.purpose = agreement.purpose(),
                  .key = entry.mapped().stored,
                  .steps = agreement.steps(),
                  .round_trips = agreement.round_trips()};
  if (role_ == Role::follower) inputs_ -= agreement.inputs();
  if (outcome.purpose == pool_of(role_) && making_ > 0) --making_;
  if (!failure) {
    empty_secrets_ = 0;
    return report_(outcome);
  }
  if (outcome.key) ring_.discard(*std::exchange(outcome.key, std::nullopt));
  outcome.failure = std::move(*failure);
  if (outcome.purpose == v1::PURPOSE_CURRENT && outcome.failure.empty()) {
    current_begun_ = false;
    if (role_ == Role::leader) start_current(now);
  }
  report_(outcome);
}

}  // namespace treekey
