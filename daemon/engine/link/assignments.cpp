#include "daemon/engine/link/assignments.hpp"

#include <cassert>

#include "daemon/engine/link/limits.hpp"

namespace treekey {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t bytes_per_id = 2 + sizeof(KeyId);
constexpr std::size_t smallest_window = 16;
/// A few keys that are agreed already need not wait for the link's current key.
constexpr std::size_t keys_before_current_key = 16;

/// The key IDs that the path carries in a second, if a kilobyte took as long as the handshake did.
/// A shaper can make a handshake look fast, so this is at most what 9.6 kbit/s carries.
std::size_t initial_window(Duration handshake_rtt) {
  constexpr std::int64_t ids_per_kilobyte = 56;
  const std::int64_t ids = ids_per_kilobyte * 1s / std::max(handshake_rtt, Duration(1));
  return static_cast<std::size_t>(std::clamp<std::int64_t>(ids, smallest_window, 64));
}

Error explain_refusal(v1::Assigned::Result result, const std::string& peer) {
  if (result == v1::Assigned::RESULT_TOO_MANY_UNCLAIMED) {
    return {ErrorCode::failed,
            fmt::format("{} holds {} unclaimed keys, which is the limit; claim some there, or wait "
                        "for them to expire",
                        peer, KeyRing::max_unclaimed)};
  }
  return {ErrorCode::failed,
          fmt::format("the key store on {} is full; claim keys there or free space", peer)};
}

KeyUse read_use(const v1::Assign& assign) {
  try {
    return {assign.label(), assign.bits()};
  } catch (const Error& error) {
    throw ProtocolError("malformed message: in Assign, {}", error.what());
  }
}

}  // namespace

Assignments::Assignments(const LinkContext& context, const LinkTerms& terms,
                         const PathEstimate& path, Outbox& outbox)
    : context_(context),
      terms_(terms),
      path_(path),
      outbox_(outbox),
      window_(initial_window(path.dial_rtt())) {}

std::size_t Assignments::room(bool current_key_settled) const {
  if (!current_key_settled) {
    return keys_before_current_key - std::min(keys_before_current_key, keys_sent_);
  }
  return std::min(window_ - std::min(window_, keys_in_flight_), max_ids_in_assign);
}

void Assignments::send(OrderId order, const KeyUse& use, std::vector<KeyRecord> keys, Time now) {
  assert(!keys.empty() && keys.size() <= max_ids_in_assign);
  v1::PeerMessage message;
  v1::Assign& assign = *message.mutable_assign();
  for (const KeyRecord& key : keys) assign.add_ids(key.id.bytes.data(), key.id.bytes.size());
  assign.set_label(use.label());
  assign.set_bits(use.bits());
  outbox_.send(message);
  keys_in_flight_ += keys.size();
  keys_sent_ += keys.size();
  unanswered_.push_back({order, std::move(keys), now});
}

void Assignments::on_assign(const v1::Assign& assign, Time now) {
  const KeyUse use = read_use(assign);
  if (assign.ids().empty() || std::cmp_greater(assign.ids_size(), max_ids_in_assign)) {
    throw ProtocolError("malformed message: Assign has {} IDs", assign.ids_size());
  }
  v1::PeerMessage reply;
  for (const std::string& bytes : assign.ids()) {
    const std::optional<KeyId> id = KeyId::from_bytes(as_bytes(bytes));
    if (!id) throw ProtocolError("malformed message: a key ID of {} bytes", bytes.size());
    reply.mutable_assigned()->add_results(
        context_.ring.assign(*id, use, now, terms_.lifetimes.keep));
  }
  outbox_.send(reply);
}

void Assignments::on_assigned(const v1::Assigned& assigned, Time now) {
  assert(awaits_answer());
  if (std::cmp_not_equal(assigned.results_size(), unanswered_.front().keys.size())) {
    throw ProtocolError("malformed message: Assigned has the wrong number of results");
  }
  Offer offer = std::move(unanswered_.front());
  unanswered_.pop_front();
  adjust_window(now - offer.sent_at - path_.min_rtt());
  keys_in_flight_ -= offer.keys.size();

  link_event::AssignEnded ended{.order = offer.order, .offered = offer.keys.size()};
  for (int i = 0; i < assigned.results_size(); ++i) {
    if (assigned.results(i) == v1::Assigned::RESULT_STORED) {
      // The peer counts `keep` from when the Assign arrived, which cannot be before it was sent.
      offer.keys[i].expires = offer.sent_at + terms_.lifetimes.keep;
      ended.accepted.push_back(std::move(offer.keys[i]));
    } else if (assigned.results(i) != v1::Assigned::RESULT_UNKNOWN) {
      ended.refusal = explain_refusal(assigned.results(i), context_.config.name);
    }
  }
  outbox_.report(std::move(ended));
}

void Assignments::abandon() {
  for (const Offer& offer : unanswered_) {
    outbox_.report(link_event::AssignEnded{.order = offer.order, .offered = offer.keys.size()});
  }
}

std::size_t Assignments::bytes_in_flight() const { return keys_in_flight_ * bytes_per_id; }

void Assignments::adjust_window(Duration queueing_delay) {
  if (queueing_delay > 1s) window_ = std::max(window_ / 2, smallest_window);
  if (queueing_delay < 250ms) window_ = std::max(window_, 4 * keys_in_flight_);
}

}  // namespace treekey
