#include "daemon/engine/link/agreements.hpp"

#include "daemon/engine/link/liveness.hpp"
#include "daemon/engine/link/plan.hpp"
#include "daemon/engine/link/release_0_1.hpp"

namespace treekey {
namespace {

/// Now and then equalization leaves no secret by chance. Some settings never leave one.
constexpr int max_empty_secrets_in_a_row = 50;

/// All links share this message, so that its buffers are reused and an idle link holds none.
v1::PeerMessage& scratch_message() {
  thread_local v1::PeerMessage message;
  return message;
}

KeyState state_for(KeyPurpose purpose) {
  if (purpose == KeyPurpose::current) return KeyState::rotating;
  return purpose == KeyPurpose::own_pool ? KeyState::pooled : KeyState::held;
}

std::unique_ptr<Pacer> make_pacer(const LinkTerms& terms, PathEstimate& path) {
  const std::size_t window =
      terms.input_form == InputForm::vectors ? 1 : Pacer::initial_seeded_window;
  if (terms.role == Role::leader) return std::make_unique<LeaderPacer>(path, window);
  if (terms.capabilities.leader_paces) return std::make_unique<FollowerPacer>(path, window);
  return std::make_unique<release_0_1::FollowerPacer>(path, window);
}

}  // namespace

Agreements::Agreements(const LinkContext& context, const LinkTerms& terms, const Settings& machine,
                       const LinkKeys& keys, PathEstimate& path, Outbox& outbox)
    : context_(context),
      terms_(terms),
      machine_(machine),
      path_(path),
      outbox_(outbox),
      table_({machine, keys, context.random, terms.capabilities.seeded_inputs}),
      pacer_(make_pacer(terms, path)) {}

// Starting agreements

void Agreements::start_current_key(Time now) {
  assert(leads() && current_key_ == CurrentKey::not_started);
  current_key_ = CurrentKey::running;
  start(plan(v1::PURPOSE_CURRENT, 1), now);
}

void Agreements::make_keys(std::size_t wanted, Time now) {
  while (const std::optional<v1::PeerMessage> held = pacer_->release(now)) {
    send_and_await_answer(table_.at(agreement_of(*held).value()), *held, now);
  }
  leads() ? start_one_time_keys(wanted, now) : demand_one_time_keys(wanted);
}

void Agreements::start_one_time_keys(std::size_t wanted, Time now) {
  Plan next = plan(v1::PURPOSE_LEADER_POOL, table_.size() + wanted + keys_owed_);
  const std::size_t end_of_turn = table_.inputs() + inputs_started_in_turn;
  while (wanted + keys_owed_ > 0 && pacer_->may_send(now) && table_.has_room_for(next) &&
         table_.inputs() < end_of_turn) {
    // When both hosts want keys, each gets half of the table.
    if (keys_owed_ == 0 || (wanted > 0 && 2 * keys_coming_ < table_.size())) {
      next.purpose = v1::PURPOSE_LEADER_POOL;
      --wanted;
      ++keys_coming_;
    } else {
      next.purpose = v1::PURPOSE_FOLLOWER_POOL;
      --keys_owed_;
    }
    start(next, now);
  }
}

void Agreements::demand_one_time_keys(std::size_t wanted) {
  const std::size_t limit = std::min(pacer_->demand_limit(table_.size()), max_agreements_in_flight);
  const std::size_t count = std::min(wanted, limit - std::min(limit, keys_coming_));
  if (count == 0 || !current_key_settled()) return;
  v1::PeerMessage message;
  message.mutable_demand()->set_count(static_cast<std::uint32_t>(count));
  outbox_.send(message);
  keys_coming_ += count;
}

void Agreements::on_demand(const v1::Demand& demand) {
  assert(leads());
  keys_owed_ += demand.count();
  if (keys_owed_ > max_agreements_in_flight) {
    throw ProtocolError("the peer asked for over {} agreements at once, which is the limit",
                        max_agreements_in_flight);
  }
}

Plan Agreements::plan(v1::Purpose purpose, std::size_t agreements) const {
  return choose_plan(purpose, agreements, machine_, terms_, path_, pacer_->window());
}

void Agreements::start(const Plan& plan, Time now) {
  v1::PeerMessage& first = scratch_message();
  latest_form_ = plan.form;
  send_and_await_answer(table_.start(plan, first), first, now);
}

Agreements::Entry& Agreements::join(const v1::Inputs& first, Time now) {
  if (first.purpose() == v1::PURPOSE_CURRENT &&
      std::exchange(current_key_, CurrentKey::running) != CurrentKey::not_started) {
    throw ProtocolError("out-of-order message: a second current key on one link");
  }
  pacer_->leader_started(first.purpose(), now);
  Entry& entry = table_.join(first);
  latest_form_ = entry.agreement.form();
  return entry;
}

// Learning

std::size_t Agreements::on_message(const v1::PeerMessage& message, Time now) {
  Entry& entry = !leads() && table_.is_first_message(message)
                     ? join(message.inputs(), now)
                     : take_answer(agreement_of(message).value(), now);
  const std::size_t cost = 2 * entry.agreement.inputs();  // a message covers two batches

  v1::PeerMessage& reply = scratch_message();
  switch (entry.agreement.receive(message, reply)) {
    case Agreement::Event::learned:
      continue_learning(entry, reply, now);
      break;
    case Agreement::Event::derived:
      awaiting_commit_.push_back({std::move(*reply.mutable_confirm()), now});
      break;
    case Agreement::Event::finished:
      end_with_key(entry);
      break;
    case Agreement::Event::gave_up:
      send_abort(entry, reply.abort().reason(), now);
      break;
    case Agreement::Event::aborted:
      end_without_key(entry, lasting_cause(message.abort().reason(), false), now);
      break;
  }
  confirm_group_if_ready(now);
  return cost;
}

Agreements::Entry& Agreements::take_answer(std::uint64_t number, Time now) {
  Entry& entry = table_.at(number);
  if (!entry.is_peers_turn()) {
    throw ProtocolError("out-of-order message: it is the {}'s turn in agreement {}",
                        leads() ? "leader" : "follower", number);
  }
  const Duration rtt = table_.note_answered(entry, now);
  pacer_->answered(entry.is_one_time(), rtt);
  if (!entry.is_one_time() && entry.agreement.form() == InputForm::vectors) {
    path_.add_vector_round(rtt);
  }
  return entry;
}

void Agreements::continue_learning(Entry& entry, const v1::PeerMessage& reply, Time now) {
  const bool seed_is_better = leads() && !terms_.input_form && path_.is_slow() &&
                              entry.agreement.form() == InputForm::vectors;
  if (seed_is_better) return send_abort(entry, v1::Abort::REASON_SLOW_PATH, now);
  if (entry.is_one_time() && pacer_->hold_if_needed(entry.number, reply, now)) return;
  send_and_await_answer(entry, reply, now);
}

void Agreements::send_and_await_answer(Entry& entry, const v1::PeerMessage& message, Time now) {
  outbox_.send(message);
  table_.note_sent(entry, frame_header_size + message.GetCachedSize(), now);
  pacer_->sent(entry.is_one_time(), now);
}

// Ending agreements

void Agreements::confirm_group_if_ready(Time now) {
  if (awaiting_commit_.empty()) return;
  if (leads() && should_wait_for_group(awaiting_commit_.size(), table_.size(),
                                       now - awaiting_commit_.front().since, path_)) {
    return;
  }
  for (AwaitingCommit& each : std::exchange(awaiting_commit_, {})) {
    store_and_confirm(std::move(each.confirm), now);
  }
}

void Agreements::store_and_confirm(v1::Confirm confirm, Time now) {
  Entry& entry = table_.at(confirm.agreement());
  const KeyState state = state_for(purpose_of(entry));
  if (!context_.ring.has_room(state)) return send_abort(entry, v1::Abort::REASON_STORE_FULL, now);
  entry.stored_key = context_.ring.add(entry.agreement.take_root(), state, now, terms_.lifetimes,
                                       terms_.post_quantum);
  v1::PeerMessage message;
  *message.mutable_confirm() = std::move(confirm);
  if (leads()) return send_and_await_answer(entry, message, now);
  outbox_.send(message);  // the leader confirms first, so the follower is done
  end_with_key(entry);
}

void Agreements::send_abort(Entry& entry, v1::Abort::Reason reason, Time now) {
  v1::PeerMessage message;
  message.mutable_abort()->set_agreement(entry.number);
  message.mutable_abort()->set_reason(reason);
  outbox_.send(message);
  end_without_key(entry, lasting_cause(reason, true), now);
}

/// What to tell the operator about an Abort. Empty if the agreement is simply tried again.
std::optional<std::string> Agreements::lasting_cause(v1::Abort::Reason reason, bool aborted_here) {
  switch (reason) {
    case v1::Abort::REASON_EMPTY_SECRET:
      if (++empty_secrets_in_a_row_ < max_empty_secrets_in_a_row) return std::nullopt;
      return fmt::format(
          "equalization leaves an empty secret with {}; raise n or lower m on both hosts",
          to_string(machine_));
    case v1::Abort::REASON_NO_CONVERGENCE:
      return fmt::format(
          "the machines did not converge within {} steps with {}; choose another [machine]",
          machine_.step_limit(), to_string(machine_));
    case v1::Abort::REASON_STORE_FULL:
      return fmt::format("the key store on {} is full; claim keys or free space in runtime_dir",
                         aborted_here ? "this host" : "the peer");
    case v1::Abort::REASON_SLOW_PATH:
      if (aborted_here || !leads()) return std::nullopt;  // only the leader may give this reason
      [[fallthrough]];
    default:
      return "the peer gave up an agreement; see its log";
  }
}

void Agreements::end_with_key(Entry& entry) {
  assert(entry.stored_key);
  empty_secrets_in_a_row_ = 0;
  if (!entry.is_one_time()) settle_current_key();
  const Agreement& agreement = entry.agreement;
  outbox_.report(link_event::KeyAgreed{purpose_of(entry), *entry.stored_key, agreement.steps(),
                                       agreement.round_trips(), agreement.form()});
  remove(entry);
}

void Agreements::end_without_key(Entry& entry, std::optional<std::string> cause, Time now) {
  const KeyPurpose purpose = purpose_of(entry);
  if (entry.stored_key) context_.ring.discard(*entry.stored_key);
  remove(entry);
  if (cause) {
    if (purpose == KeyPurpose::current) settle_current_key();
    outbox_.report(link_event::AgreementFailed{purpose, std::move(*cause)});
  } else if (purpose == KeyPurpose::current) {
    // A one-time key needs no restart here, since the next make_keys() finds that it is missing.
    current_key_ = CurrentKey::not_started;
    if (leads()) start_current_key(now);
  }
}

void Agreements::remove(Entry& entry) {
  // A leader can start keys for the follower's pool that were never demanded.
  if (purpose_of(entry) == KeyPurpose::own_pool && keys_coming_ > 0) --keys_coming_;
  table_.erase(entry);
}

void Agreements::settle_current_key() {
  assert(current_key_ == CurrentKey::running);
  current_key_ = CurrentKey::settled;
  pacer_->current_key_settled();
}

// Any other stored key must stay, since the peer may have got its Confirm and may hand it out.
void Agreements::abandon() {
  for (const auto& [number, entry] : table_.entries()) {
    if (entry->stored_key && purpose_of(*entry) == KeyPurpose::own_pool) {
      context_.ring.discard(*entry->stored_key);
    }
  }
}

// Questions about the state

KeyPurpose Agreements::purpose_of(const Entry& entry) const {
  if (!entry.is_one_time()) return KeyPurpose::current;
  const bool for_leader = entry.agreement.purpose() == v1::PURPOSE_LEADER_POOL;
  return for_leader == leads() ? KeyPurpose::own_pool : KeyPurpose::peers_pool;
}

bool Agreements::is_idle() const {
  return table_.size() == 0 && keys_coming_ == 0 && keys_owed_ == 0;
}

bool Agreements::awaits_message() const {
  if (table_.bytes_in_flight() > 0) return true;
  // The follower also waits for the leader to start the current key and the demanded keys.
  return !leads() && (current_key_ == CurrentKey::not_started || keys_coming_ > table_.size());
}

// Only the leader sends vectors. With a seed, an answer is about as large as its question.
bool Agreements::awaits_large_message() const {
  if (latest_form_ == InputForm::vectors) return !leads() && awaits_message();
  return table_.bytes_in_flight() > large_message;
}

}  // namespace treekey
