#include "client/lib/order.hpp"

namespace treekey {
namespace {

/// A pause of the reader can spoil a whole request. If that happens several times in a row, the
/// keys are too short-lived, and asking again would only fill the peer's store.
constexpr int max_requests_without_a_key = 3;

}  // namespace

Order::Receiver Order::skip_expired(std::function<void(std::vector<Key>)> receive) {
  return [receive = std::move(receive)](std::vector<NewKey> made) {
    const Time now = BootClock::now();
    std::vector<Key> keys;
    keys.reserve(made.size());
    for (NewKey& each : made) {
      if (now < each.expires) keys.push_back(std::move(each.key));
    }
    const std::size_t count = keys.size();
    if (count > 0) receive(std::move(keys));
    return count;
  };
}

Order::Order(const std::string& peer, std::size_t count, const KeyOptions& options,
             Receiver receive)
    : receive_(std::move(receive)), missing_(count) {
  check_options(options);
  check_key_count(count);
  request_ = request_for(peer);
  set_use(*request_.mutable_new_keys(), options);
}

std::optional<Call> Order::next_call(Calls& calls) {
  if (missing_ == 0) return std::nullopt;
  if (requests_without_a_key_++ == max_requests_without_a_key) {
    fail(ErrorCode::timeout,
         "the keys expire before they can be delivered; raise keep on both hosts");
  }
  const bool replaces_keys = request_.new_keys().count() > 0;
  prepare(request_);
  Call call = calls.plain(
      request_, [this](const v1::Reply& reply) { take(reply); },
      [this](v1::Request& again) { prepare(again); });
  if (replaces_keys) call.expect_daemon();
  return call;
}

// The daemon counts a key's lifetime from when it received the request. Counting from before the
// request is sent can only make the key seem to expire sooner.
void Order::prepare(v1::Request& request) {
  request.mutable_new_keys()->set_count(static_cast<std::uint32_t>(missing_));
  asked_at_ = BootClock::now();
}

void Order::take(const v1::Reply& reply) {
  std::vector<Key> keys = decode_keys(reply);
  if (keys.size() > missing_) throw ProtocolError("the daemon sent too many keys");
  request_.set_peer(reply.peer());  // the only peer may not stay the only one
  std::vector<NewKey> made;
  made.reserve(keys.size());
  for (int i = 0; i < reply.keys_size(); ++i) {
    // Daemons up to 0.2 give no lifetime.
    const std::uint64_t lifetime = reply.keys(i).claimable_for_ms();
    const Time expires = lifetime == 0 ? Time::max() : asked_at_ + from_milliseconds(lifetime);
    made.push_back({std::move(keys[i]), expires});
  }
  const std::size_t delivered = receive_(std::move(made));
  missing_ -= delivered;
  if (delivered > 0) requests_without_a_key_ = 0;
}

void run_order(Calls& calls, Order& order) {
  while (std::optional<Call> call = order.next_call(calls)) run_call(std::move(*call));
}

}  // namespace treekey
