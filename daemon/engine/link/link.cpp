#include "daemon/engine/link/link.hpp"

#include "common/protocol/peer_frames.hpp"
#include "common/util/text.hpp"

namespace treekey {
namespace {

v1::Fault fault_of(const ProtocolError& error) {
  if (dynamic_cast<const PskMismatch*>(&error) != nullptr) return v1::FAULT_PSK;
  if (dynamic_cast<const SettingsMismatch*>(&error) != nullptr) return v1::FAULT_SETTINGS;
  return v1::FAULT_CONNECTION;
}

}  // namespace

Link::Link(const LinkContext& context, LinkId id, Handshake handshake, std::uint64_t instance_id,
           Time now)
    : context_(context),
      id_(id),
      role_(role_between(handshake.own_key, handshake.peer_key)),
      handshake_(std::move(handshake)),
      opened_at_(now),
      path_(handshake_.round_trip),
      temporary_end_(find_temporary_end()),
      psk_choice_(std::exchange(handshake_.tls_secret, {}).bytes(), offered_psks()),
      own_greeting_{.settings = context.config.link.machine,
                    .rotate = context.config.link.rotate,
                    .keep = context.config.link.keep,
                    .store_id = context.ring.record().store_id,
                    .has_psk = psk().exists(),
                    .sequence = context.ring.record().sequence,
                    .capabilities = Capabilities::all(),
                    .keepalive = context.config.link.keepalive,
                    .instance_id = instance_id,
                    .next_proof = psk_choice_.next_proof(role_),
                    .holds_next_key = context.credentials.key.has_learnt_next()},
      verified_(!own_greeting_.has_psk),
      liveness_(now),
      state_(AwaitingHello()) {
  if (lacks_required_post_quantum()) {
    refuse(explain_lack_of_post_quantum());
    return;
  }
  v1::PeerMessage message;
  *message.mutable_hello() = encode_hello(own_greeting_, psk_choice_.keys(), role_);
  outbox_.send(message);
}

Link::Work::Work(Link& link, const AwaitingSelect& settled, std::uint64_t its_sequence, Time now)
    : terms(settled.terms),
      sequence(its_sequence),
      selected_at(now),
      agreements(link.context_, terms, link.own_greeting_.settings, link.psk_choice_.keys(),
                 link.path_, link.outbox_),
      assignments(link.context_, terms, link.path_, link.outbox_),
      changes(link.psk_choice_.keys(), link.role_, settled.ends, link.outbox_) {}

Link::TemporaryEnd Link::find_temporary_end() const {
  const std::optional<OpenInvitation>& open = context_.credentials.open_invitation;
  if (!open) return TemporaryEnd::neither;
  if (handshake_.own_key == open->temporary_key) return TemporaryEnd::this_host;
  return handshake_.peer_key == open->temporary_key ? TemporaryEnd::peer : TemporaryEnd::neither;
}

Succession<Psk> Link::offered_psks() const {
  const PairState& held = context_.credentials;
  if (is_joining_link()) return {.in_use = held.open_invitation.value().temporary_psk};
  assert(!held.open_invitation || held.is_bound());
  return held.psk;
}

// Messages from the peer

void Link::receive(Turn& turn, Time now) {
  thread_local v1::PeerMessage message;  // shared, so that an idle link holds no buffers
  const std::size_t size = turn.unread.size();
  try {
    while (!turn.is_over() && !has_events() && phase() != Phase::closed &&
           read_peer_message(reader_, turn.unread, message)) {
      turn.cost += message_cost + on_message(message, now);
    }
  } catch (const ProtocolError& error) {
    send_close(v1::Close::REASON_REFUSED, error.what());
    close(blame(error.what(), fault_of(error)));
  }
  liveness_.bytes_received(size, turn.cost > 0, now);
  if (phase() == Phase::closed) turn.unread = {};
}

std::size_t Link::on_message(const v1::PeerMessage& message, Time now) {
  if (message.has_close()) {
    on_close(message.close());
  } else if (phase() == Phase::awaiting_hello) {
    if (!message.has_hello()) throw ProtocolError("out-of-order message: the first must be Hello");
    on_hello(message.hello(), now);
  } else if (message.body_case() == v1::PeerMessage::BODY_NOT_SET) {
    // This message is from a later version, and is ignored.
  } else if (phase() == Phase::awaiting_join) {
    return on_joining_message(message);
  } else if (message.has_keep_alive()) {
    on_keep_alive(message.keep_alive());
  } else if (phase() == Phase::awaiting_select) {
    if (!message.has_select()) throw ProtocolError("out-of-order message: Select must come first");
    on_select(message.select(), now);
  } else {
    return on_work_message(message, now);
  }
  return 0;
}

/// The messages of an active or a retiring link. A `break` leads to the ProtocolError at the end,
/// which closes the link.
std::size_t Link::on_work_message(const v1::PeerMessage& message, Time now) {
  switch (message.body_case()) {
    case v1::PeerMessage::kInputs:
    case v1::PeerMessage::kOutputs:
    case v1::PeerMessage::kConfirm:
    case v1::PeerMessage::kAbort:
      liveness_.progress_made();
      return work().agreements.on_message(message, now);
    case v1::PeerMessage::kDemand:
      if (role_ != Role::leader) break;
      work().agreements.on_demand(message.demand());
      return 0;
    case v1::PeerMessage::kAssign:
      work().assignments.on_assign(message.assign(), now);
      return 0;
    case v1::PeerMessage::kAssigned:
      if (!work().assignments.awaits_answer()) break;
      liveness_.progress_made();
      work().assignments.on_assigned(message.assigned(), now);
      return 0;
    case v1::PeerMessage::kAnnounce:
    case v1::PeerMessage::kAnnounceAnswer:
    case v1::PeerMessage::kRenewPsk:
    case v1::PeerMessage::kRenewPskAnswer: {
      if (!terms().capabilities.changes) {
        throw ProtocolError(
            "malformed message: a change of credentials that Hello did not negotiate");
      }
      // Only the active link counts, so that both hosts see all changes in one order.
      LinkEvent event = work().changes.on_message(message);
      if (phase() == Phase::active) outbox_.report(std::move(event));
      return change_cost;
    }
    case v1::PeerMessage::kNotes:
      if (!terms().capabilities.notes) break;
      if (phase() == Phase::active) {
        outbox_.report(link_event::NotesReceived{decode_notes(message.notes())});
      }
      return 0;
    case v1::PeerMessage::kRedial:
      if (phase() == Phase::active) outbox_.report(link_event::RedialRequested());
      return 0;
    case v1::PeerMessage::kDone:
      if (phase() == Phase::active) retire(now);
      std::get<Retiring>(state_).done_received = true;
      return 0;
    default:
      break;
  }
  throw ProtocolError("out-of-order message: field {} of PeerMessage has no place here",
                      static_cast<int>(message.body_case()));
}

void Link::on_hello(const v1::Hello& hello, Time now) {
  psk_choice_.decide(hello, role_);
  verified_ = verified_ || has_right_proof(hello, psk_choice_.keys(), role_);
  const Greeting theirs = accept_hello(hello, own_greeting_, psk_choice_.keys(), role_);
  if (lacks_required_post_quantum()) return refuse(explain_lack_of_post_quantum());
  const Changes::Ends ends{.channel = psk_choice_.channel(),
                           .own = {handshake_.own_key, own_greeting_.next_proof},
                           .peer = {handshake_.peer_key, theirs.next_proof},
                           .peer_holds_next_key = theirs.holds_next_key};
  liveness_.restart_silence_timer(now);
  if (is_joining_link()) return start_joining(theirs, ends);
  state_ = AwaitingSelect{
      settle_terms(role_, is_post_quantum(), context_.config.link, own_greeting_, theirs), ends};
  outbox_.report(link_event::HelloReceived{theirs});
}

void Link::start_joining(const Greeting& theirs, const Changes::Ends& ends) {
  if (!theirs.capabilities.changes) {
    throw ProtocolError("malformed message: Hello on a joining link does not offer changes");
  }
  state_ = AwaitingJoin{std::make_unique<Changes>(psk_choice_.keys(), role_, ends, outbox_)};
  if (temporary_end_ == TemporaryEnd::this_host) outbox_.report(link_event::InviterGreeted());
}

/// The Peer closes the link at either event, so no second Announce or answer is ever read.
std::size_t Link::on_joining_message(const v1::PeerMessage& message) {
  if (message.has_keep_alive()) return 0;
  if (temporary_end_ == TemporaryEnd::peer && message.has_announce()) {
    const auto [key] = std::get<link_event::Announced>(changes().on_message(message));
    if (!key) throw ProtocolError("malformed message: Announce on a joining link has no key");
    outbox_.report(link_event::JoinRequested{*key});
  } else if (temporary_end_ == TemporaryEnd::this_host && message.has_announce_answer()) {
    const auto answer = std::get<link_event::AnnounceAnswered>(changes().on_message(message));
    outbox_.report(link_event::JoinAnswered{answer.result});
  } else {
    throw ProtocolError(
        "out-of-order message: field {} of PeerMessage has no place on a joining link",
        static_cast<int>(message.body_case()));
  }
  return change_cost;
}

void Link::on_select(const v1::Select& select, Time now) {
  assert(role_ == Role::follower);  // the leader leaves awaiting_select before its next message
  if (select.sequence() <= own_greeting_.sequence || select.sequence() > largest_sequence) {
    throw ProtocolError("malformed message: Select has a bad sequence");
  }
  activate(select.sequence(), now);
}

void Link::on_keep_alive(const v1::KeepAlive& keep_alive) {
  const auto* awaiting = std::get_if<AwaitingSelect>(&state_);
  const LinkTerms& settled = awaiting != nullptr ? awaiting->terms : terms();
  if (settled.capabilities.busy_keepalives && keep_alive.busy()) liveness_.extend_deadline();
}

void Link::on_close(const v1::Close& message) {
  const bool duplicate = message.reason() == v1::Close::REASON_DUPLICATE;
  const bool other_copy = message.reason() == v1::Close::REASON_OTHER_COPY;
  if (!duplicate && !other_copy) {
    return close(blame("the peer refused the link, saying: " + printable(message.detail()),
                       v1::FAULT_SETTINGS));
  }
  // A real peer gives these two reasons only after its Hello.
  if (!verified_) return close(blame("the other end sent Close in place of Hello", v1::FAULT_PSK));
  if (other_copy) outbox_.report(link_event::DisplacedByClone());
  close();
}

LinkError Link::blame(std::string cause, v1::Fault fault) const {
  if (verified_) return {std::move(cause), true, fault};
  return {fmt::format("{}: {}", unverified_warning, cause), true, fault};
}

// Changes of phase

void Link::select(std::uint64_t sequence, Time now) {
  assert(role_ == Role::leader);
  if (sequence > largest_sequence) {
    return refuse(
        "the follower's link numbers are used up; upgrade it, or add its peer anew there");
  }
  v1::PeerMessage message;
  message.mutable_select()->set_sequence(sequence);
  outbox_.send(message);
  end_of_select_ = outbox_.frames.size();
  activate(sequence, now);
  work().agreements.start_current_key(now);
}

void Link::activate(std::uint64_t sequence, Time now) {
  assert(phase() == Phase::awaiting_select);
  state_ = Active{std::make_unique<Work>(*this, std::get<AwaitingSelect>(state_), sequence, now)};
  liveness_.restart_silence_timer(now);
  outbox_.report(link_event::Selected());
}

void Link::retire(Time now) {
  assert(phase() == Phase::active);
  state_ = Retiring{std::move(std::get<Active>(state_).work)};
  liveness_.restart_silence_timer(now);
}

void Link::close_as_duplicate() {
  send_close(v1::Close::REASON_DUPLICATE);
  close();
}

void Link::close_for_clone() {
  send_close(v1::Close::REASON_OTHER_COPY, "two hosts share your identity");
  close();
}

void Link::refuse(const std::string& cause) {
  send_close(v1::Close::REASON_REFUSED, cause);
  close(LinkError{cause, true, v1::FAULT_SETTINGS});
}

void Link::connection_lost(LinkError error, Time now) {
  error.text += liveness_.advice_on_close(now);
  close(error);
}

void Link::close(const std::optional<LinkError>& error) {
  if (phase() == Phase::closed) return;
  if (Work* unfinished = find_work()) {
    unfinished->agreements.abandon();
    unfinished->assignments.abandon();
  }
  outbox_.report(link_event::Closed{.was_active = phase() == Phase::active,
                                    .error = phase() == Phase::retiring ? std::nullopt : error});
  state_ = Closed();
}

void Link::send_close(v1::Close::Reason reason, const std::string& detail) {
  assert(phase() != Phase::closed);
  v1::PeerMessage message;
  message.mutable_close()->set_reason(reason);
  message.mutable_close()->set_detail(detail);
  outbox_.send(message);
}

// The passing of time

void Link::advance(bool yield_to_rotation, Time now) {
  if (phase() == Phase::closed) return;
  if (const auto timeout = liveness_.check(activity(), now)) return close(LinkError{*timeout});
  if (phase() == Phase::retiring) finish_retiring(yield_to_rotation, now);
  if (find_work() != nullptr) send_keep_alive_if_due(now);
}

// Liveness has not seen the messages that were sent since the last advance().
Time Link::next_deadline() const {
  return activity().awaits_message ? at_next_tick : liveness_.next_deadline();
}

void Link::finish_retiring(bool yield_to_rotation, Time now) {
  auto& [unfinished, done_sent, done_received] = std::get<Retiring>(state_);
  unfinished->agreements.yield_to_rotation(yield_to_rotation);
  unfinished->agreements.make_keys(0, now);  // the leader still serves the follower's demands
  if (!done_sent && unfinished->agreements.is_idle() && !unfinished->assignments.awaits_answer()) {
    done_sent = true;
    v1::PeerMessage message;
    message.mutable_done();
    outbox_.send(message);
  }
  if (done_sent && done_received) close();
}

void Link::send_keep_alive_if_due(Time now) {
  if (!outbox_.frames.empty() || now < liveness_.next_keepalive()) return;
  const bool busy = liveness_.take_busy_flag(now);
  v1::PeerMessage message;
  message.mutable_keep_alive()->set_busy(busy && terms().capabilities.busy_keepalives);
  outbox_.send(message);
}

Liveness::Activity Link::activity() const {
  using Stage = Liveness::Activity::Stage;
  if (find_work() == nullptr) {
    // The first vectors may share a packet with Select.
    return {.round_trip = path_.min_rtt(),
            .awaits_large_message = phase() == Phase::awaiting_select,
            .awaits_disk = phase() == Phase::awaiting_join};
  }
  const Agreements& agreements = work().agreements;
  const Assignments& assignments = work().assignments;
  return {.stage = phase() == Phase::active ? Stage::active : Stage::retiring,
          .round_trip = path_.min_rtt(),
          .keepalive = terms().keepalive,
          .awaits_message = agreements.awaits_message() || assignments.awaits_answer(),
          .holding_back = agreements.is_holding_back(),
          .large_in_flight =
              agreements.bytes_in_flight() + assignments.bytes_in_flight() > large_message,
          .awaits_large_message = agreements.awaits_large_message()};
}

// Output

// TLS delivers nothing of a record until all of it has arrived. On a slow path, vectors in the same
// record as Select would make Select miss its deadline, so they go in a second write.
std::array<ByteView, 2> Link::output() const {
  const ByteView frames = as_bytes(outbox_.frames);
  const std::size_t split = frames.size() > end_of_select_ + large_message ? end_of_select_ : 0;
  return {frames.first(split), frames.subspan(split)};
}

void Link::clear_output(Time now) {
  if (!outbox_.frames.empty()) liveness_.bytes_sent(now);
  outbox_.frames.clear();
  end_of_select_ = 0;
  if (find_work() == nullptr || work().agreements.is_idle()) outbox_.frames.shrink_to_fit();
}

// Work that the Peer asks for

void Link::request_redial() {
  assert(phase() == Phase::active);
  v1::PeerMessage message;
  message.mutable_redial();
  outbox_.send(message);
}

void Link::send_notes(const Notes& notes) {
  assert(phase() == Phase::active);
  if (terms().capabilities.notes) outbox_.send(encode_notes(notes));
}

void Link::make_keys(std::size_t wanted, Time now) {
  assert(phase() == Phase::active);
  work().agreements.make_keys(wanted, now);
}

std::size_t Link::room_to_assign() const {
  return work().assignments.room(work().agreements.current_key_settled());
}

void Link::assign(OrderId order, const KeyUse& use, std::vector<KeyRecord> keys, Time now) {
  assert(phase() == Phase::active && keys.size() <= room_to_assign());
  work().assignments.send(order, use, std::move(keys), now);
}

Changes& Link::changes() {
  auto* joining = std::get_if<AwaitingJoin>(&state_);
  return joining != nullptr ? *joining->changes : work().changes;
}

std::size_t Link::keys_coming() const {
  return find_work() != nullptr ? work().agreements.keys_coming() : 0;
}

bool Link::is_agreeing_current_key() const { return !work().agreements.current_key_settled(); }

bool Link::is_post_quantum() const {
  return handshake_.post_quantum || psk_choice_.may_be_strong();
}

bool Link::lacks_required_post_quantum() const {
  return context_.config.require_post_quantum && !is_post_quantum();
}

std::string Link::explain_lack_of_post_quantum() const {
  return fmt::format(
      "require_post_quantum is set, but the link has {} and {}, or give both OpenSSL 3.5",
      handshake_.group,
      psk().exists() ? R"(a PSK that is no secret; give both hosts one from "treekey genpsk")"
                     : "no PSK; add a psk_file on both hosts");
}

Link::Work* Link::find_work() const {
  if (const auto* active = std::get_if<Active>(&state_)) return active->work.get();
  const auto* retiring = std::get_if<Retiring>(&state_);
  return retiring != nullptr ? retiring->work.get() : nullptr;
}

Link::Work& Link::work() const {
  assert(find_work() != nullptr);
  return *find_work();
}

}  // namespace treekey
