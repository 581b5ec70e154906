#include "daemon/engine/link.hpp"

#include "common/protocol/peer_frames.hpp"
#include "common/util/text.hpp"
#include "daemon/engine/pace.hpp"

namespace treekey {
namespace {

using Body = v1::PeerMessage::BodyCase;

constexpr std::size_t max_ids_in_assign = Order::window;
constexpr std::size_t most_assigned_early = 16;
constexpr std::size_t bytes_for_id = 2 + sizeof(KeyId);

Error refusal_to_assign(v1::Assigned::Result result, const std::string& peer) {
  if (result == v1::Assigned::RESULT_TOO_MANY_UNCLAIMED) {
    return {ErrorCode::failed,
            fmt::format("{} holds {} unclaimed keys, which is the limit; claim some there, or wait "
                        "for them to expire",
                        peer, KeyRing::max_unclaimed)};
  }
  return {ErrorCode::failed,
          fmt::format("the key store on {} is full; claim keys there or free space", peer)};
}

}  // namespace

Link::Link(const Context& context, LinkId id, Handshake handshake)
    : context_(context),
      id_(id),
      handshake_(std::move(handshake)),
      keys_(std::exchange(handshake_.tls_secret, {}).bytes(), context.config.psk.bytes()),
      greeting_{.settings = context.config.link.machine,
                .rotate = context.config.link.rotate,
                .keep = context.config.link.keep,
                .store_id = context.ring.record().store_id,
                .has_psk = !context.config.psk.empty(),
                .sequence = context.ring.record().sequence,
                .seeds = true,
                .keepalive = context.config.link.keepalive,
                .run = context.run},
      assign_limit_(first_assign_limit(handshake_.round_trip)),
      liveness_(context.io.now()) {}

void Link::begin() {
  if (context_.config.require_post_quantum && !post_quantum()) {
    return refuse(
        fmt::format("require_post_quantum is set, but the link has {} and no PSK; add a "
                    "psk_file on both hosts, or give both OpenSSL 3.5",
                    handshake_.group));
  }
  v1::PeerMessage message;
  *message.mutable_hello() = encode_hello(greeting_, keys_, context_.role);
  send(message);
}

bool Link::greeted() const { return phase_ != Phase::awaiting_hello && phase_ != Phase::closed; }

bool Link::post_quantum() const { return handshake_.post_quantum || greeting_.has_psk; }

ByteView Link::receive(ByteView bytes) {
  thread_local v1::PeerMessage message;  // shared, so that an idle link holds no buffers
  const Time now = context_.io.now();
  const std::size_t size = bytes.size();
  std::size_t work = 0;
  try {
    while (work < inputs_in_turn && phase_ != Phase::closed &&
           read_peer_message(reader_, bytes, message)) {
      work += message_cost + dispatch(message, now);
    }
  } catch (const ProtocolError& error) {
    refuse(error.what());
  }
  liveness_.received(size, work > 0, now);
  return phase_ != Phase::closed ? bytes : ByteView();
}

void Link::maintain(bool rotating) {
  if (phase_ == Phase::closed) return;
  const Time now = context_.io.now();
  if (const auto cause = liveness_.check(activity(), now)) return close(Trouble{*cause});
  v1::PeerMessage message;
  if (phase_ == Phase::retiring) {
    agreements_->give_way(rotating);
    agreements_->top_up(0, now);
    if (!done_sent_ && agreements_->idle() && assignments_.empty()) {
      done_sent_ = true;
      message.mutable_done();
      send(message);
    }
    if (done_sent_ && done_received_) return close(std::nullopt);
  }
  if (now >= liveness_.next_keepalive()) {
    message.mutable_keep_alive()->set_busy(liveness_.take_busy(now) && seeds_);
    send(message);
  }
}

Liveness::Activity Link::activity() const {
  using Stage = Liveness::Activity::Stage;
  if (!agreements_) {
    // The first vectors may share a packet with Select.
    return {.round_trip = handshake_.round_trip,
            .large_expected = phase_ == Phase::awaiting_select};
  }
  const bool large = agreements_->unanswered_bytes() + assigning_ * bytes_for_id > large_message;
  return {.stage = phase_ == Phase::active ? Stage::active : Stage::retiring,
          .round_trip = agreements_->window().round_trip(),
          .expecting = agreements_->expecting() || !assignments_.empty(),
          .holding = agreements_->holding(),
          .large_sent = large,
          .large_expected = agreements_->expecting_large()};
}

Time Link::due() const { return activity().expecting ? Time() : liveness_.due(); }

// TLS delivers nothing of a record until all of it has come. On a slow path, vectors in the same
// record would make Select miss its deadline.
std::size_t Link::flush() {
  const ByteView output = as_bytes(output_);
  const std::size_t early = std::exchange(select_end_, 0);
  const std::size_t split = output.size() > early + large_message ? early : 0;
  for (const ByteView part : {output.first(split), output.subspan(split)}) {
    if (!part.empty()) context_.io.send(id_, part);
  }
  output_.clear();
  if (!agreements_ || agreements_->idle()) output_.shrink_to_fit();
  return output.size();
}

void Link::select(std::uint64_t sequence) {
  if (sequence > largest_sequence) {
    return refuse(
        "the follower's link numbers are used up; upgrade it, or add its peer anew there");
  }
  v1::PeerMessage message;
  message.mutable_select()->set_sequence(sequence);
  send(message);
  select_end_ = output_.size();
  activate(sequence);
  agreements_->start_current(context_.io.now());
}

void Link::retire() {
  if (phase_ != Phase::active) return;
  phase_ = Phase::retiring;
  liveness_.heard(context_.io.now());
}

void Link::ask_to_redial() {
  v1::PeerMessage message;
  message.mutable_redial();
  send(message);
}

void Link::make_keys(std::size_t wanted) { agreements_->top_up(wanted, context_.io.now()); }

bool Link::making_current_key() const { return phase_ == Phase::active && !agreements_->settled(); }

Duration Link::usual_handshake() const {
  constexpr Duration flights_at_9600 = std::chrono::seconds(3);
  return std::min(handshake_.round_trip, agreements_->window().round_trip() + flights_at_9600);
}

// A few keys that are agreed already need not wait for the current key.
std::size_t Link::room_to_assign() const {
  if (!agreements_->settled()) return most_assigned_early - assigned_early_;
  return assign_limit_ - std::min(assign_limit_, assigning_);
}

void Link::assign(const std::shared_ptr<Order>& order, std::vector<KeyRecord> keys) {
  v1::PeerMessage message;
  v1::Assign& assign = *message.mutable_assign();
  for (const KeyRecord& key : keys) assign.add_ids(key.id.bytes.data(), key.id.bytes.size());
  assign.set_label(order->use.label());
  assign.set_bits(order->use.bits());
  send(message);
  order->assigning += keys.size();
  assigning_ += keys.size();
  if (!agreements_->settled()) assigned_early_ += keys.size();
  assignments_.push_back({order, std::move(keys), context_.io.now()});
}

void Link::close_as_duplicate() {
  send_close(v1::Close::REASON_DUPLICATE);
  close(std::nullopt);
}

void Link::close_for_other_copy() {
  send_close(v1::Close::REASON_OTHER_COPY, "two hosts share your identity");
  close(std::nullopt);
}

void Link::close(const std::optional<Trouble>& trouble) {
  if (phase_ == Phase::closed) return;
  const bool was_retiring = std::exchange(phase_, Phase::closed) == Phase::retiring;
  if (agreements_) agreements_->abandon();
  // The peer may or may not have stored these, so their orders get other keys.
  for (const Assignment& lost : std::exchange(assignments_, {})) {
    if (const auto order = lost.order.lock()) order->assigning -= lost.keys.size();
  }
  context_.owner.ended(*this, was_retiring ? std::nullopt : trouble);
}

void Link::broke(Trouble trouble) {
  trouble.text += liveness_.explain_end(context_.io.now());
  close(trouble);
}

std::size_t Link::dispatch(const v1::PeerMessage& message, Time now) {
  const Body body = message.body_case();
  if (body == Body::kClose) {
    on_close(message.close());
  } else if (phase_ == Phase::awaiting_hello) {
    if (body != Body::kHello) throw ProtocolError("out-of-order message: the first must be Hello");
    on_hello(message.hello());
  } else if (body == Body::BODY_NOT_SET || body == Body::kKeepAlive) {
    if (seeds_ && message.keep_alive().busy()) liveness_.excused();
  } else if (phase_ == Phase::awaiting_select) {
    if (body != Body::kSelect) throw ProtocolError("out-of-order message: Select must come first");
    on_select(message.select());
  } else if (agreement_of(message)) {
    liveness_.progressed();
    return agreements_->receive(message, now);
  } else {
    dispatch_work(message);
  }
  return 0;
}

void Link::dispatch_work(const v1::PeerMessage& message) {
  if (message.has_demand() && context_.role == Role::leader) {
    agreements_->owe(message.demand().count());
  } else if (message.has_assign()) {
    on_assign(message.assign());
  } else if (message.has_assigned() && !assignments_.empty()) {
    on_assigned(message.assigned());
  } else if (message.has_redial()) {
    if (phase_ == Phase::active) context_.owner.asked_to_redial();
  } else if (message.has_done()) {
    done_received_ = true;
    retire();
  } else {
    throw ProtocolError("out-of-order message: field {} of PeerMessage has no place here",
                        static_cast<int>(message.body_case()));
  }
}

void Link::on_hello(const v1::Hello& hello) {
  const Greeting theirs = accept_hello(hello, greeting_, keys_, context_.role);
  lifetimes_ = {std::min(greeting_.rotate, theirs.rotate), std::min(greeting_.keep, theirs.keep)};
  seeds_ = theirs.seeds;
  liveness_.set_keepalive(theirs.keepalive ? std::min(*theirs.keepalive, *greeting_.keepalive)
                                           : default_keepalive);
  phase_ = Phase::awaiting_select;
  liveness_.heard(context_.io.now());
  context_.owner.greeted(*this, theirs);
}

void Link::on_select(const v1::Select& select) {
  if (select.sequence() <= greeting_.sequence || select.sequence() > largest_sequence) {
    throw ProtocolError("malformed message: Select has a bad sequence");
  }
  activate(select.sequence());
}

void Link::on_assign(const v1::Assign& assign) {
  std::optional<KeyUse> use;
  try {
    use.emplace(assign.label(), assign.bits());
  } catch (const Error& error) {
    throw ProtocolError("malformed message: in Assign, {}", error.what());
  }
  if (assign.ids().empty() || std::cmp_greater(assign.ids_size(), max_ids_in_assign)) {
    throw ProtocolError("malformed message: Assign has {} IDs", assign.ids_size());
  }
  v1::PeerMessage reply;
  for (const std::string& bytes : assign.ids()) {
    const std::optional<KeyId> id = KeyId::from_bytes(as_bytes(bytes));
    if (!id) throw ProtocolError("malformed message: a key ID of {} bytes", bytes.size());
    reply.mutable_assigned()->add_results(
        context_.ring.assign(*id, *use, context_.io.now(), lifetimes_.keep));
  }
  send(reply);
}

void Link::on_assigned(const v1::Assigned& assigned) {
  if (std::cmp_not_equal(assigned.results_size(), assignments_.front().keys.size())) {
    throw ProtocolError("malformed message: Assigned has the wrong number of results");
  }
  Assignment assignment = std::move(assignments_.front());
  assignments_.pop_front();
  const Duration waited = context_.io.now() - assignment.sent - agreements_->window().round_trip();
  assign_limit_ = next_assign_limit(assign_limit_, assigning_, waited);
  assigning_ -= assignment.keys.size();
  liveness_.progressed();
  const std::shared_ptr<Order> order = assignment.order.lock();
  if (!order) return;
  order->assigning -= assignment.keys.size();
  for (int i = 0; i < assigned.results_size(); ++i) {
    if (assigned.results(i) == v1::Assigned::RESULT_STORED) {
      --order->remaining;
      order->ready.push_back(std::move(assignment.keys[i]));
    } else if (assigned.results(i) != v1::Assigned::RESULT_UNKNOWN) {
      order->failure = refusal_to_assign(assigned.results(i), context_.config.name);
    }
  }
}

void Link::on_close(const v1::Close& close_message) {
  if (close_message.reason() == v1::Close::REASON_DUPLICATE) return close(std::nullopt);
  if (close_message.reason() == v1::Close::REASON_OTHER_COPY) {
    context_.owner.displaced(*this);
    return close(std::nullopt);
  }
  close(Trouble{"the peer refused the link, saying: " + printable(close_message.detail()), true});
}

void Link::activate(std::uint64_t sequence) {
  phase_ = Phase::active;
  sequence_ = sequence;
  selected_at_ = context_.io.now();
  liveness_.heard(selected_at_);
  agreements_.emplace(
      AgreementContext{greeting_.settings, keys_, context_.random, seeds_},
      Agreements::Terms{context_.role, context_.config.link, lifetimes_, handshake_.round_trip,
                        post_quantum()},
      context_.ring, [this](const v1::PeerMessage& message) { send(message); },
      [this](const Outcome& outcome) { context_.owner.agreed(*this, outcome); });
  context_.owner.selected(*this);
}

void Link::refuse(const std::string& cause) {
  send_close(v1::Close::REASON_REFUSED, cause);
  close(Trouble{cause, true});
}

void Link::send_close(v1::Close::Reason reason, const std::string& detail) {
  v1::PeerMessage message;
  message.mutable_close()->set_reason(reason);
  message.mutable_close()->set_detail(detail);
  send(message);
}

void Link::send(const v1::PeerMessage& message) {
  if (output_.empty()) liveness_.sent(context_.io.now());  // one flush takes it all
  append_frame(message, output_);
}

}  // namespace treekey
