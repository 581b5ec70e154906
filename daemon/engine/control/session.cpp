#include "daemon/engine/control/session.hpp"

#include <algorithm>

#include "common/util/text.hpp"
#include "daemon/engine/control/key_replies.hpp"
#include "daemon/engine/control/status.hpp"

namespace treekey {
namespace {

/// A client gives its daemon 2 s beyond the timeout. A reload may use most of that.
constexpr Duration reload_grace = std::chrono::milliseconds(1500);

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
  if (std::holds_alternative<WatchAll>(task_)) return {Wait::For::any_peer, "", deadline_};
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
  if (request.has_watch_all()) return begin_watch_all(request.watch_all());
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

void Session::begin_watch_all(const v1::WatchAllRequest& request) {
  if (subscription_ == nullptr) {
    subscription_ = std::make_unique<Subscription>(services_.subscriptions, caller_, request);
  }
  subscription_->accept(request);
  task_ = WatchAll();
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

// Replies

v1::Key& Session::add_key(KeyReply& reply, const KeyRecord& key, const KeyUse& use) const {
  v1::Key& added = *reply.message.add_keys();
  encode_key(key, use, added);
  log_delivery(peer_name_, grant_.permission.operation, caller_, key, use);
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
