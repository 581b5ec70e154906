#include "daemon/engine/control/session.hpp"

#include <algorithm>

#include "common/util/text.hpp"
#include "daemon/engine/control/status.hpp"

namespace treekey {
namespace {

/// With the longest keys, a frame of these is about half the limit.
constexpr std::size_t keys_per_frame = 500;
/// A client gives its daemon 2 s beyond the timeout. A reload may use most of that.
constexpr Duration reload_grace = std::chrono::milliseconds(1500);

template <typename Request>
KeyUse use_in(const Request& request) {
  return {request.label(), request.bits() == 0 ? KeyUse::default_bits : request.bits()};
}

KeyId id_in(const std::string& bytes) {
  const std::optional<KeyId> id = KeyId::from_bytes(as_bytes(bytes));
  if (!id) reject("a key ID has {} bytes; send the 16 bytes of the UUID", bytes.size());
  return *id;
}

ClaimToken token_in(const v1::ClaimRequest& request) {
  ClaimToken token;
  if (request.token().size() != token.size()) reject("a claim needs a token of 16 random bytes");
  std::ranges::copy(as_bytes(request.token()), token.begin());
  return token;
}

}  // namespace

void Session::receive(ByteView bytes) {
  try {
    for (v1::Request request; !broken_ && reader_.read(bytes, request);) {
      mark_claim_delivered();  // a client that goes on may have read the claim's reply
      if (has_task()) throw ProtocolError("a request came before the last was answered");
      if (unread_ > max_frame_size)
        throw ProtocolError("requests came while the answers went unread");
      gather_ids(request);
      if (request.more()) continue;
      try {
        begin(request);
      } catch (const Error& error) {
        send_failure(error);
      }
      ids_ = {};
      advance();
    }
  } catch (const Error& error) {
    send_failure({ErrorCode::invalid, error.what()});
    mark_claim_delivered();  // the output still goes out after the session has ended
    broken_ = true;
  }
}

// The timeout is for the peer, so the time that the client took to read does not count.
void Session::drained() {
  if (wait().reason == Wait::For::client_to_read) deadline_ = now() + timeout_;
  unread_ = 0;
  output_written();
}

void Session::advance() {
  if (!has_task()) return;
  try {
    if (std::visit([&](auto& task) { return resume(task); }, task_)) task_ = Idle();
  } catch (const Error& error) {
    send_failure(error);
  }
}

void Session::abort(const Error& error) {
  if (!has_task() && output_.empty()) return;  // the client would take it for its next answer
  output_ = {};
  answered_claim_.reset();
  send_failure(error);
}

WipedVector<std::uint8_t> Session::take_output() { return std::exchange(output_, {}); }

void Session::output_written() {
  if (output_.empty()) mark_claim_delivered();
}

void Session::mark_claim_delivered() {
  if (const auto ticket = std::exchange(answered_claim_, nullptr)) ticket->mark_delivered();
}

Session::Wait Session::wait() const {
  if (!has_task()) return {};
  if (std::holds_alternative<Claim>(task_)) return {Wait::For::client_to_read};
  if (std::holds_alternative<Reload>(task_)) return {Wait::For::reload, "", deadline_};
  if (std::holds_alternative<RenewPsk>(task_))
    return {Wait::For::peer_event, peer_name_, deadline_};
  const auto* task = std::get_if<NewKeys>(&task_);
  if (task == nullptr) return {Wait::For::current_key, peer_name_, deadline_};
  if (unread_ > 0 && !task->order->ready.empty()) return {Wait::For::client_to_read};
  return {Wait::For::peer_event, peer_name_, deadline_};
}

// Starting a request

void Session::gather_ids(const v1::Request& request) {
  const v1::ClaimRequest& claim = request.has_claim()     ? request.claim()
                                  : request.has_release() ? request.release()
                                                          : request.acknowledge();
  if (claim.ids().empty()) return;
  check_key_count(ids_.size() + claim.ids().size());
  for (const std::string& id : claim.ids()) ids_.push_back(id_in(id));
}

// A client usually repeats its request, and its user may have many rules to search.
void Session::admit(const v1::Request& request) {
  const std::optional<Permission> needed = permission_for(request);
  const std::uint64_t generation = services_.access.generation();
  if (needed == grant_.permission && generation == grant_.generation) return;
  services_.access.admit(caller_, request, now());
  if (needed) grant_ = {*needed, generation};
}

void Session::begin(const v1::Request& request) {
  peer_name_.clear();
  admit(request);
  timeout_ = from_milliseconds(request.timeout_ms());
  deadline_ = now() + timeout_;
  if (request.has_access()) return send_access(request.access());
  if (request.has_status()) return send_status(request.peer());
  if (request.has_reload()) return begin_reload();
  if (request.has_cut_off()) {
    services_.reloads.cut_off(request.peer());
    return send_done();
  }
  if (request.has_suspend()) {
    services_.reloads.suspend(request.peer());
    return send_done();
  }
  if (request.body_case() == v1::Request::BODY_NOT_SET) {
    reject("this daemon, version " TREEKEY_VERSION ", does not know the request; upgrade it");
  }
  Peer& peer = find_peer(request.peer());
  peer_name_ = peer.config().name;
  begin_for_peer(request, peer);
}

void Session::begin_for_peer(const v1::Request& request, Peer& peer) {
  if (request.has_get()) {
    if (!request.get().id().empty()) return get_by_id(request.get(), peer);
    task_ = Get{use_in(request.get())};
  } else if (request.has_watch()) {
    task_ = Watch{use_in(request.watch()), request.watch().known_id()};
  } else if (request.has_rotate()) {
    task_ = Rotate{services_.peers.wake(peer).request_rotation(), peer.ring().record().id};
  } else if (request.has_new_keys()) {
    const v1::NewRequest& wanted = request.new_keys();
    check_key_count(wanted.count());
    task_ = NewKeys{services_.peers.wake(peer).place_order(use_in(wanted), wanted.count()),
                    peer.ring().record().id, now()};
  } else if (request.has_renew_psk()) {
    services_.peers.wake(peer).renew_psk();
    task_ = RenewPsk{peer.ring().record().id};
  } else if (request.has_claim()) {
    begin_claim(request.claim(), peer);
  } else {
    assert(request.has_acknowledge() || request.has_release());
    const bool acknowledge = request.has_acknowledge();
    services_.claims.settle(
        peer, ids_, token_in(acknowledge ? request.acknowledge() : request.release()), acknowledge);
    send_done();
  }
}

void Session::begin_claim(const v1::ClaimRequest& request, Peer& peer) {
  check_key_count(ids_.size());
  for (const KeyId& id : ids_) services_.peers.wiped_keys().check(peer_name_, id, request.label());
  const auto may_see_label = [this](const std::string& label) {
    return services_.access.grants(caller_, {Operation::claim, peer_name_, label});
  };
  task_ = Claim{services_.claims.begin(peer, std::move(ids_), request.label(), token_in(request),
                                       now(), may_see_label)};
}

void Session::get_by_id(const v1::GetRequest& request, Peer& peer) {
  const KeyUse use = use_in(request);
  const KeyId id = id_in(request.id());
  const KeyRecord* key = peer.ring().find_rotating(id, now());
  if (key == nullptr) {
    services_.peers.wiped_keys().check(peer_name_, id, use.label());
    fail(ErrorCode::unknown_key,
         R"(there is no key {} for {}: it has expired or never was; a one-time key needs "claim")",
         to_string(id), peer_name_);
  }
  send_key(key, use, peer);
}

void Session::begin_reload() {
  deadline_ = timeout_ == Duration() ? Time::max() : deadline_ + reload_grace;
  task_ = Reload{services_.reloads.request()};
}

void Session::send_access(const v1::AccessRequest& request) {
  const auto& groups = request.other().groups();
  const Caller user = request.has_other() ? services_.io.identify(request.other().id(),
                                                                  {groups.begin(), groups.end()})
                                          : caller_;
  v1::Reply reply;
  *reply.mutable_access() = services_.access.describe(user);
  if (reply.ByteSizeLong() > max_frame_size) {
    fail(ErrorCode::failed, "the rules are too long to show; read them in the configuration");
  }
  send(reply);
}

bool Session::may_see(const std::string& peer) const {
  return services_.access.grants(caller_,
                                 {grant_.permission.operation, peer, grant_.permission.label});
}

Peer& Session::find_peer(const std::string& name) {
  return services_.peers.requested(name, [this](const std::string& peer) { return may_see(peer); });
}

void Session::send_status(const std::string& only) {
  std::vector<v1::Reply> frames = report_status(services_, caller_, only);
  for (v1::Reply& frame : frames) send(frame, &frame != &frames.back());
}

// Going on with a task

/// For the tasks that have a peer. A reload may have taken away the peer, or the grant.
template <typename Task>
bool Session::resume(Task& task) {
  if (grant_.generation != services_.access.generation()) {
    const Permission& permission = grant_.permission;
    services_.access.require(caller_, {permission.operation, peer_name_, permission.label}, now());
  }
  return resume(task, find_peer(peer_name_));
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

// Replies

v1::Key& Session::add_key(KeyReply& reply, const KeyRecord& key, const KeyUse& use) const {
  v1::Key& added = *reply.message.add_keys();
  added.mutable_id()->assign(as_chars(key.id.bytes));
  added.mutable_key()->assign(as_chars(key.root.key(use).bytes()));
  if (log::enabled(log::Level::debug)) {
    log::say(log::Level::debug, "{}: {} by uid {} gave key {} under the label {}", peer_name_,
             to_string(grant_.permission.operation), caller_.user, to_string(key.id),
             quote(use.label()));
  }
  return added;
}

void Session::send_key(const KeyRecord* key, const KeyUse& use, Peer& peer) {
  KeyReply reply;
  if (key != nullptr) add_key(reply, *key, use);
  if (key != nullptr && key == peer.ring().current(now())) {
    reply.message.mutable_keys(0)->set_current_for_ms(to_milliseconds(key->current_until - now()));
  }
  send(reply.message);
}

void Session::send(v1::Reply& reply, bool more) {
  reply.set_more(more);
  reply.set_peer(peer_name_);
  append_frame(reply, output_);
  unread_ += frame_header_size + reply.GetCachedSize();
}

void Session::send_done() {
  v1::Reply done;
  send(done);
}

void Session::send_failure(const Error& error) {
  v1::Reply reply = encode_failure(error);
  send(reply);
  task_ = Idle();
}

}  // namespace treekey
