#include "daemon/engine/link.hpp"

#include "common/util/text.hpp"

namespace treekey {
namespace {

using namespace std::chrono_literals;
using Body = v1::PeerMessage::BodyCase;

constexpr Duration keep_alive_interval = 3s;
constexpr Duration silence_limit = 10s;
/// For a link that is starting or retiring, which has no reason to be quiet.
constexpr Duration short_silence_limit = 4s;

constexpr std::size_t max_ids_in_assign = Order::window;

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
                .sequence = context.ring.record().sequence},
      last_heard_(context.io.now()) {}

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

bool Link::post_quantum() const { return handshake_.post_quantum || greeting_.has_psk; }

void Link::receive(ByteView bytes) {
  thread_local v1::PeerMessage message;  // shared, so that an idle link holds no buffers
  // Until the link is selected, only a step forward counts as a sign of life.
  if (agreements_) last_heard_ = context_.io.now();
  try {
    while (phase_ != Phase::closed && reader_.read(bytes, message)) dispatch(message);
  } catch (const ProtocolError& error) {
    refuse(error.what());
  }
}

void Link::maintain() {
  if (phase_ == Phase::closed) return;
  const Time now = context_.io.now();
  const Duration limit = phase_ == Phase::active ? silence_limit : short_silence_limit;
  if (now - last_heard_ >= limit) {
    return close(Trouble{fmt::format("the peer has been silent for {}", format_duration(limit))});
  }
  if (agreements_ && now - std::max(agreements_->waiting_since(), selected_at_) >= silence_limit) {
    return close(Trouble{fmt::format("the peer has left an agreement waiting for {}",
                                     format_duration(silence_limit))});
  }
  v1::PeerMessage message;
  if (phase_ == Phase::retiring) {
    agreements_->top_up(0, now);
    if (!done_sent_ && agreements_->idle() && assignments_.empty()) {
      done_sent_ = true;
      message.mutable_done();
      send(message);
    }
    if (done_sent_ && done_received_) return close(std::nullopt);
  }
  if (agreements_ && now - last_sent_ >= keep_alive_interval) {
    message.mutable_keep_alive();
    send(message);
  }
}

Time Link::due() const {
  if (phase_ != Phase::active || agreements_->waiting_since() != Time::max()) return {};
  return std::min(last_sent_ + keep_alive_interval, last_heard_ + silence_limit);
}

void Link::select(std::uint64_t sequence) {
  if (sequence > largest_sequence) {
    return refuse("the link numbers are used up; remove the peer and add it again, on both hosts");
  }
  v1::PeerMessage message;
  message.mutable_select()->set_sequence(sequence);
  send(message);
  activate(sequence);
  agreements_->start_current(context_.io.now());
}

void Link::retire() {
  if (phase_ != Phase::active) return;
  phase_ = Phase::retiring;
  last_heard_ = context_.io.now();
}

void Link::ask_to_redial() {
  v1::PeerMessage message;
  message.mutable_redial();
  send(message);
}

void Link::make_keys(std::size_t wanted) { agreements_->top_up(wanted, context_.io.now()); }

void Link::assign(const std::shared_ptr<Order>& order, std::vector<KeyRecord> keys) {
  v1::PeerMessage message;
  v1::Assign& assign = *message.mutable_assign();
  for (const KeyRecord& key : keys) assign.add_ids(key.id.bytes.data(), key.id.bytes.size());
  assign.set_label(order->use.label());
  assign.set_bits(order->use.bits());
  send(message);
  order->assigning += keys.size();
  assignments_.push_back({order, std::move(keys)});
}

void Link::close_as_duplicate() {
  v1::PeerMessage message;
  message.mutable_close()->set_reason(v1::Close::REASON_DUPLICATE);
  send(message);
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

void Link::dispatch(const v1::PeerMessage& message) {
  const Body body = message.body_case();
  if (body == Body::kClose) return on_close(message.close());
  if (phase_ == Phase::awaiting_hello) {
    if (body == Body::kHello) return on_hello(message.hello());
    throw ProtocolError("out-of-order message: the first must be Hello");
  }
  if (body == Body::BODY_NOT_SET || body == Body::kKeepAlive) return;
  if (phase_ != Phase::awaiting_select) return dispatch_work(message);
  if (body != Body::kSelect) throw ProtocolError("out-of-order message: Select must come first");
  if (message.select().sequence() <= greeting_.sequence ||
      message.select().sequence() > largest_sequence) {
    throw ProtocolError("malformed message: Select has a bad sequence");
  }
  activate(message.select().sequence());
}

void Link::dispatch_work(const v1::PeerMessage& message) {
  if (agreement_of(message)) {
    agreements_->receive(message, last_heard_);
  } else if (message.has_demand() && context_.role == Role::leader) {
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
  phase_ = Phase::awaiting_select;
  last_heard_ = context_.io.now();
  context_.owner.greeted(*this, theirs);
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
  close(Trouble{"the peer refused the link, saying: " + printable(close_message.detail()), true});
}

void Link::activate(std::uint64_t sequence) {
  phase_ = Phase::active;
  sequence_ = sequence;
  selected_at_ = last_heard_ = context_.io.now();
  agreements_.emplace(
      AgreementContext{greeting_.settings, keys_, context_.random}, context_.role,
      context_.config.link.batch, lifetimes_, context_.ring,
      [this](const v1::PeerMessage& message) { send(message); },
      [this](const Outcome& outcome) { context_.owner.agreed(*this, outcome); });
  context_.owner.selected(*this);
}

void Link::refuse(const std::string& cause) {
  v1::PeerMessage message;
  message.mutable_close()->set_reason(v1::Close::REASON_REFUSED);
  message.mutable_close()->set_detail(cause);
  send(message);
  close(Trouble{cause, true});
}

void Link::send(const v1::PeerMessage& message) {
  if (output_.empty()) last_sent_ = context_.io.now();  // one flush takes it all
  append_frame(message, output_);
}

}  // namespace treekey
