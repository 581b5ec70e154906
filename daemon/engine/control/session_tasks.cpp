// How a Session goes on with a request that it could not answer at once. session.cpp starts them.

#include <algorithm>

#include "daemon/engine/control/session.hpp"
#include "daemon/engine/control/status.hpp"

namespace treekey {
namespace {

/// With the longest keys, a frame of these is about half the limit.
constexpr std::size_t keys_per_frame = 500;

}  // namespace

/// For the tasks that have a peer. A reload may have taken away the peer, or the grant.
template <typename Task>
bool Session::resume(Task& task) {
  if (grant_.generation != services_.access.generation()) {
    const Permission& permission = grant_.permission;
    services_.access.require(caller_, {permission.operation, peer_name_, permission.label}, now());
  }
  return resume(task, find_peer(peer_name_));
}

void Session::advance() {
  if (!has_task()) return;
  try {
    if (std::visit([&](auto& task) { return resume(task); }, task_)) task_ = Idle();
  } catch (const Error& error) {
    send_failure(error);
  }
}

bool Session::resume(Idle& /*task*/) { return true; }

bool Session::resume(Reload& task) {
  if (!task.outcome->ended) {
    if (now() < deadline_) return false;
    fail(ErrorCode::unreachable,
         "the daemon is still reading its configuration, perhaps because a user directory or a "
         "file system does not answer; its log will show the result");
  }
  if (const std::optional<Error>& failure = task.outcome->failure) {
    if (may_see(Access::every_peer)) throw Error(*failure);  // the cause may name any peer
    throw Error(failure->code(),
                "the configuration is broken, so nothing was reloaded; see the daemon's log");
  }
  send_done();
  return true;
}

bool Session::resume(WatchAll& /*task*/) {
  if (grant_.generation != services_.access.generation()) {
    services_.access.require(caller_, grant_.permission, now());
  }
  if (!subscription_->has_news() && now() < deadline_) return false;
  KeyReply reply;
  subscription_->take_news(*reply.message.mutable_watch_all());
  send(reply.message);
  return true;
}

bool Session::resume(Get& task, Peer& peer) {
  const KeyRecord* key = peer.ring().current(now());
  if (key == nullptr) {
    fail_if_timed_out(peer);
    return false;
  }
  send_key(key, task.use, peer);
  return true;
}

bool Session::resume(Watch& task, Peer& peer) {
  const KeyRecord* key = peer.ring().current(now());
  const std::string_view id = key != nullptr ? as_chars(key->id.bytes) : "";
  if (id == task.known_id && now() < deadline_) return false;
  send_key(key, task.use, peer);
  return true;
}

bool Session::resume(Rotate& task, Peer& peer) {
  const KeyRecord* key = peer.ring().current(now());
  // If the pair was replaced during the wait, its sequence has started again, and any key is new.
  const PairRecord& pair = peer.ring().record();
  if (key == nullptr || (pair.id == task.pair && pair.current_sequence <= task.beyond_sequence)) {
    fail_if_timed_out(peer);
    return false;
  }
  v1::Reply reply;
  reply.add_keys()->mutable_id()->assign(as_chars(key->id.bytes));
  send(reply);
  return true;
}

bool Session::resume(NewKeys& task, Peer& peer) {
  fail_if_replaced(task.pair, peer);
  Order& order = *task.order;
  if (!order.ready.empty()) {
    if (unread_ > 0) return false;
    services_.peers.wake(peer);  // the keys that leave the order make room for more
    order.drop_expired(now());
  }
  if (order.ready.empty()) {
    // Keys that the peer may still accept are waited for, since nobody else could ever get them.
    if (order.failure && order.assigning == 0) throw Error(*order.failure);
    fail_if_timed_out(peer);
    return false;
  }
  KeyReply reply;
  const auto keys = std::span(order.ready).first(std::min(order.ready.size(), keys_per_frame));
  for (const KeyRecord& key : keys) {
    add_key(reply, key, order.use)
        .set_claimable_for_ms(to_milliseconds(key.expires - task.requested_at));
  }
  order.ready.erase(order.ready.begin(), order.ready.begin() + std::ssize(keys));
  order.some_expired = false;
  send(reply.message, !order.is_complete());
  deadline_ = now() + timeout_;
  return order.is_complete();
}

bool Session::resume(Claim& task, Peer& peer) {
  if (unread_ > 0 && task.keys_sent > 0) return false;
  KeyReply reply;
  const std::size_t end = std::min(task.keys_sent + keys_per_frame, task.ticket->size());
  for (; task.keys_sent < end; ++task.keys_sent) {
    const KeyRecord& key = task.ticket->key(task.keys_sent, peer, now());
    add_key(reply, key, key.use);
  }
  const bool complete = end == task.ticket->size();
  send(reply.message, !complete);
  if (complete) answered_claim_ = std::move(task.ticket);
  return complete;
}

bool Session::resume(RenewPsk& task, Peer& peer) {
  fail_if_replaced(task.pair, peer);
  if (peer.has_renewed_psk()) {
    send_done();
    return true;
  }
  if (now() < deadline_) return false;
  const std::string cause = peer.report().change_error();
  fail(ErrorCode::timeout,
       R"(no new PSK with {} within {}, but the renewal goes on, as "treekey status" shows: {})",
       peer_name_, format_duration(timeout_),
       cause.empty() ? explain_timeout(services_, caller_, peer) : cause);
}

void Session::fail_if_replaced(PairId pair, Peer& peer) const {
  if (peer.ring().record().id == pair) return;
  fail(ErrorCode::failed, "the entry for {} has changed, which wiped its keys", peer_name_);
}

void Session::fail_if_timed_out(const Peer& peer) const {
  if (now() < deadline_) return;
  const auto* task = std::get_if<NewKeys>(&task_);
  const std::string cause =
      task != nullptr && task->order->some_expired && peer.health().is_up()
          ? "the keys expired before they could be handed out; raise keep on both hosts"
          : explain_timeout(services_, caller_, peer);
  fail(ErrorCode::timeout, "no key from {} within {}: {}", peer_name_, format_duration(timeout_),
       cause);
}

}  // namespace treekey
