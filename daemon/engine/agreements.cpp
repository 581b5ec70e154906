#include "daemon/engine/agreements.hpp"

#include "common/protocol/framing.hpp"
#include "daemon/engine/liveness.hpp"
#include "daemon/engine/pace.hpp"

namespace treekey {
namespace {

using Event = Agreement::Event;

/// Some settings leave too little entropy for a block every time.
constexpr int max_empty_secrets_in_a_row = 50;

/// A leader that does not pace itself closes a link on which no agreement has moved for 10 s.
constexpr Duration longest_hold = std::chrono::seconds(7);
/// Seeded messages that take half a second at 9.6 kbit/s.
constexpr std::size_t first_seeded_window = 8;

/// One for all links, so that its buffers are reused and an idle link holds none.
v1::PeerMessage& scratch_message() {
  thread_local v1::PeerMessage message;
  return message;
}

KeyState state_for(v1::Purpose purpose, Role role) {
  if (purpose == v1::PURPOSE_CURRENT) return KeyState::rotating;
  return purpose == pool_of(role) ? KeyState::pooled : KeyState::held;
}

}  // namespace

Agreements::Agreements(const AgreementContext& context, const Terms& terms, KeyRing& ring,
                       Send send, Report report)
    : context_(context),
      role_(terms.role),
      fixed_batch_(terms.settings.batch),
      fixed_form_(context.seeds ? terms.settings.inputs : InputForm::vectors),
      lifetimes_(terms.lifetimes),
      post_quantum_(terms.post_quantum),
      ring_(ring),
      send_(std::move(send)),
      report_(std::move(report)),
      window_(terms.round_trip, fixed_form_ == InputForm::vectors ? 1 : first_seeded_window),
      slow_(terms.round_trip >= slow_round) {}

void Agreements::start_current(Time now) {
  current_ = Current::running;
  start(plan_for(v1::PURPOSE_CURRENT, 1), now);
}

void Agreements::top_up(std::size_t wanted, Time now) {
  release_held(now);
  if (role_ == Role::follower) return demand(wanted);
  Plan plan = plan_for(v1::PURPOSE_LEADER_POOL, running_.size() + wanted + owed_);
  const std::size_t inputs = plan.batch * context_.settings.size();
  const std::size_t turn_ends = inputs_ + inputs_started_in_turn;
  while (wanted + owed_ > 0 && may_send() && running_.size() < max_agreements_in_flight &&
         inputs_ + inputs <= max_inputs_in_flight && inputs_ < turn_ends) {
    // When both sides want keys, each gets half the places.
    const bool own = owed_ == 0 || (wanted > 0 && 2 * making_ < running_.size());
    --(own ? wanted : owed_);
    making_ += own ? 1 : 0;
    plan.purpose = own ? v1::PURPOSE_LEADER_POOL : v1::PURPOSE_FOLLOWER_POOL;
    start(plan, now);
  }
}

// A leader that paces itself is asked for a little more than it has taken on, since a Demand cannot
// be taken back. Any other starts all that it is asked for, so this side's window must do.
void Agreements::demand(std::size_t wanted) {
  const std::size_t limit =
      std::min(context_.seeds ? first_seeded_window + 2 * running_.size() : window_.size(),
               max_agreements_in_flight);
  const std::size_t count = std::min(wanted, limit - std::min(limit, making_));
  if (count == 0 || !settled()) return;
  v1::PeerMessage message;
  message.mutable_demand()->set_count(static_cast<std::uint32_t>(count));
  send_(message);
  making_ += count;
}

void Agreements::owe(std::size_t count) {
  owed_ += count;
  if (owed_ > max_agreements_in_flight) {
    throw ProtocolError("the peer asked for over {} agreements at once, which is the limit",
                        max_agreements_in_flight);
  }
}

std::size_t Agreements::receive(const v1::PeerMessage& message, Time now) {
  const std::uint64_t number = agreement_of(message).value();
  const bool first = role_ == Role::follower && message.has_inputs() && number > last_number_;
  if (first) admit(message.inputs(), now);
  const auto entry = running_.find(number);
  if (entry == running_.end()) {
    throw ProtocolError("out-of-order message: agreement {} is not running", number);
  }
  Running& running = entry->second;
  if (!first && running.unanswered == 0) {
    throw ProtocolError("out-of-order message: it is the {}'s turn in agreement {}",
                        role_ == Role::leader ? "leader" : "follower", number);
  }
  if (!first) note_answer(running, now);
  const std::size_t work = 2 * running.agreement.inputs();

  v1::PeerMessage& reply = scratch_message();
  switch (running.agreement.receive(message, reply)) {
    case Event::learned:
      if (role_ == Role::leader && !fixed_form_ && slow_ &&
          running.agreement.form() == InputForm::vectors) {
        abort(number, v1::Abort::REASON_SLOW_PATH, now);
      } else {
        reply_in_turn(running, reply, now);
      }
      break;
    case Event::derived:
      ripe_.push_back({std::move(*reply.mutable_confirm()), now});
      break;
    case Event::gave_up:
      abort(number, reply.abort().reason(), now);
      break;
    case Event::aborted:
      finish(number, explain(message.abort().reason(), false), now);
      break;
    case Event::finished:
      finish(number, std::nullopt, now);
      break;
  }
  if (role_ == Role::follower || ripe_.empty() ||
      !should_gather(ripe_.size(), running_.size(), now - ripe_.front().since,
                     window_.round_trip())) {
    for (Ripe& each : std::exchange(ripe_, {})) confirm(std::move(each.confirm), now);
  }
  return work;
}

void Agreements::note_answer(Running& running, Time now) {
  const Duration took = now - running.sent;
  unanswered_bytes_ -= std::exchange(running.unanswered, 0);
  if (running.one_time()) {
    window_.adjust(took, unanswered_--);
  } else {
    window_.measure(took);
    slow_ = slow_ || (vectors_ && took >= slow_round);
  }
}

// Each answer of a follower draws the leader's next vectors, so by holding answers it can pace a
// leader that does not pace itself. On a local path that leader may wait for them; see
// should_gather.
bool Agreements::may_send() const {
  if (role_ == Role::follower && context_.seeds) return true;
  if (role_ == Role::follower && window_.round_trip() < local_round_trip)
    return settled() || !slow_;
  return settled() && !giving_way_ && unanswered_ < window_.size();
}

void Agreements::reply_in_turn(Running& running, const v1::PeerMessage& message, Time now) {
  if (!running.one_time() || (held_.empty() && may_send())) return ask(running, message, now);
  held_.emplace(agreement_of(message).value(), message);
}

void Agreements::release_held(Time now) {
  const auto overdue = [&] { return role_ == Role::follower && now - last_asked_ >= longest_hold; };
  while (!held_.empty() && (may_send() || overdue())) {
    const auto oldest = held_.extract(held_.begin());
    ask(running_.at(oldest.key()), oldest.mapped(), now);
  }
}

/// Sends a message that the peer must answer.
void Agreements::ask(Running& running, const v1::PeerMessage& message, Time now) {
  send_(message);
  running.sent = last_asked_ = now;
  running.unanswered = frame_header_size + message.GetCachedSize();
  unanswered_bytes_ += running.unanswered;
  unanswered_ += running.one_time() ? 1 : 0;
}

void Agreements::confirm(v1::Confirm confirm, Time now) {
  const std::uint64_t number = confirm.agreement();
  Running& running = running_.at(number);
  const KeyState state = state_for(running.agreement.purpose(), role_);
  if (!ring_.has_room(state)) return abort(number, v1::Abort::REASON_STORE_FULL, now);
  running.stored = ring_.add(running.agreement.take_root(), state, now, lifetimes_, post_quantum_);
  v1::PeerMessage message;
  *message.mutable_confirm() = std::move(confirm);
  if (role_ == Role::leader) return ask(running, message, now);
  send_(message);
  finish(number, std::nullopt, now);
}

void Agreements::abort(std::uint64_t number, v1::Abort::Reason reason, Time now) {
  v1::PeerMessage message;
  message.mutable_abort()->set_agreement(number);
  message.mutable_abort()->set_reason(reason);
  send_(message);
  finish(number, explain(reason, true), now);
}

bool Agreements::expecting() const {
  if (unanswered_bytes_ > 0) return true;
  return role_ == Role::follower && (current_ == Current::to_come || making_ > running_.size());
}

bool Agreements::expecting_large() const {
  if (vectors_) return role_ == Role::follower && expecting();
  return unanswered_bytes_ > large_message;  // seeded answers are about as large as the questions
}

void Agreements::abandon() {
  for (const auto& [number, running] : running_) {
    if (running.stored && running.agreement.purpose() == pool_of(role_)) {
      ring_.discard(*running.stored);
    }
  }
}

Plan Agreements::plan_for(v1::Purpose purpose, std::size_t agreements) const {
  const Duration round_trip = window_.round_trip();
  const bool narrow = slow_ || window_.narrow();
  const bool costless = purpose == v1::PURPOSE_CURRENT && round_trip < local_round_trip && !narrow;
  const InputForm form = fixed_form_.value_or(costless ? InputForm::vectors : InputForm::seed);
  const std::size_t batch =
      fixed_batch_.value_or(choose_batch(context_.settings, form, round_trip, narrow, agreements));
  return {purpose, std::min(batch, largest_batch(context_.settings)), form};
}

void Agreements::start(const Plan& plan, Time now) {
  v1::PeerMessage& first = scratch_message();
  const std::uint64_t number = ++last_number_;
  Running& running = running_.try_emplace(number, context_, number, plan, first).first->second;
  inputs_ += running.agreement.inputs();
  vectors_ = plan.form == InputForm::vectors;
  ask(running, first, now);
}

void Agreements::admit(const v1::Inputs& first, Time now) {
  if (running_.size() >= max_agreements_in_flight) {
    throw ProtocolError("the peer runs over {} agreements at once, which is the limit",
                        max_agreements_in_flight);
  }
  if (first.purpose() == v1::PURPOSE_CURRENT &&
      std::exchange(current_, Current::running) != Current::to_come) {
    throw ProtocolError("out-of-order message: a second current key on one link");
  }
  if (first.purpose() == v1::PURPOSE_CURRENT) current_began_ = now;
  // What a leader sent right behind the current key's first message has been this long on its way.
  slow_ = slow_ || (current_ == Current::running && now - current_began_ >= slow_round);
  last_number_ = first.agreement();
  vectors_ = first.seed().empty();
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
    case v1::Abort::REASON_SLOW_PATH:
      if (own || role_ == Role::follower) return "";
      [[fallthrough]];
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
                  .round_trips = agreement.round_trips(),
                  .form = agreement.form()};
  inputs_ -= agreement.inputs();
  if (outcome.purpose == v1::PURPOSE_CURRENT) current_ = Current::settled;
  if (outcome.purpose == pool_of(role_) && making_ > 0) --making_;
  if (!failure) {
    empty_secrets_ = 0;
    return report_(outcome);
  }
  if (outcome.key) ring_.discard(*std::exchange(outcome.key, std::nullopt));
  outcome.failure = std::move(*failure);
  if (outcome.purpose == v1::PURPOSE_CURRENT && outcome.failure.empty()) {
    current_ = Current::to_come;
    if (role_ == Role::leader) start_current(now);
  }
  report_(outcome);
}

}  // namespace treekey
