#include "daemon/engine/session.hpp"

#include <algorithm>

#include "common/util/text.hpp"

namespace treekey {
namespace {

using Body = v1::Request::BodyCase;

/// With the longest keys, a frame of these is about half the limit.
constexpr std::size_t keys_per_frame = 500;
constexpr int peers_per_frame = 250;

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

void reload_config(Io& io, Peers& peers, Access& access) {
  LiveConfig config = io.reread_config();
  peers.reconfigure(std::move(config.peers));
  access.reconfigure(std::move(config.access));
}

void Session::receive(ByteView bytes) {
  try {
    for (v1::Request request; !broken_ && reader_.read(bytes, request);) {
      if (waiting()) throw ProtocolError("a request came before the last was answered");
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
    broken_ = true;
  }
}

void Session::advance() {
  if (!waiting()) return;
  try {
    access_.require(caller_, need_, io_.now());  // a reload may have taken the grant
    Peer& peer = find_peer(peer_name_);
    if (peer.ring().record().store_id != peer_store_id_ && std::holds_alternative<Make>(task_)) {
      fail(ErrorCode::failed, "the entry for {} has changed, which wiped its keys", peer_name_);
    }
    if (std::visit([&](auto& task) { return resume(task, peer); }, task_)) task_ = Idle();
  } catch (const Denied& denial) {
    // The client's own release would be denied too.
    const Claim* claim = std::get_if<Claim>(&task_);
    const auto peer = peers_.all().find(peer_name_);
    if (claim != nullptr && peer != peers_.all().end()) {
      peer->second->ring().release(claim->ids, claim->token);
    }
    send_failure(denial);
  } catch (const Error& error) {
    send_failure(error);
  }
}

void Session::abort(const Error& error) {
  output_ = {};
  send_failure(error);
}

WipedVector<std::uint8_t> Session::take_output() { return std::exchange(output_, {}); }

void Session::gather_ids(const v1::Request& request) {
  const v1::ClaimRequest& claim = request.has_claim()     ? request.claim()
                                  : request.has_release() ? request.release()
                                                          : request.acknowledge();
  if (claim.ids().empty()) return;
  check_key_count(ids_.size() + claim.ids().size());
  for (const std::string& id : claim.ids()) ids_.push_back(id_in(id));
}

void Session::begin(const v1::Request& request) {
  peer_name_.clear();
  if (std::optional<Need> need = access_.admit(caller_, request, io_.now()))
    need_ = std::move(*need);
  if (request.has_access()) return send_access(request.access());
  if (request.has_status()) return send_status(request.peer());
  if (request.has_reload()) return reload();
  if (request.body_case() == Body::BODY_NOT_SET) {
    reject("this daemon, version " TREEKEY_VERSION ", does not know the request; upgrade it");
  }
  Peer& peer = find_peer(request.peer());
  need_.peer = peer_name_ = peer.config().name;
  peer_store_id_ = peer.ring().record().store_id;
  timeout_ = from_milliseconds(request.timeout_ms());
  deadline_ = io_.now() + timeout_;
  begin_for_peer(request, peer);
}

void Session::begin_for_peer(const v1::Request& request, Peer& peer) {
  if (request.has_get()) {
    if (!request.get().id().empty()) return get_by_id(request.get(), peer);
    task_ = Get{use_in(request.get())};
  } else if (request.has_watch()) {
    task_ = Watch{use_in(request.watch()), request.watch().known_id()};
  } else if (request.has_rotate()) {
    task_ = Rotate{peers_.touch(peer).rotate()};
  } else if (request.has_new_keys()) {
    check_key_count(request.new_keys().count());
    const auto order = std::make_shared<Order>(
        Order{.use = use_in(request.new_keys()), .remaining = request.new_keys().count()});
    peers_.touch(peer).place(order);
    task_ = Make{order};
  } else if (request.has_claim()) {
    check_key_count(ids_.size());
    const ClaimToken token = token_in(request.claim());
    peer.ring().claim(ids_, request.claim().label(), token, io_.now(),
                      [&](const std::string& label) {
                        return access_.grants(caller_, {Operation::claim, peer_name_, label});
                      });
    task_ = Claim{std::move(ids_), token};
  } else {
    if (request.has_release()) {
      peer.ring().release(ids_, token_in(request.release()));
    } else {
      peer.ring().acknowledge(ids_, token_in(request.acknowledge()));
    }
    v1::Reply done;
    send(done);
  }
}

void Session::get_by_id(const v1::GetRequest& request, Peer& peer) {
  const KeyUse use = use_in(request);
  const KeyId id = id_in(request.id());
  const KeyRecord* key = peer.ring().find_rotating(id, io_.now());
  if (key == nullptr) {
    fail(ErrorCode::unknown_key,
         R"(there is no key {} for {}: it has expired or never was; a one-time key needs "claim")",
         to_string(id), peer_name_);
  }
  send_key(key, use, peer);
}

void Session::reload() {
  try {
    reload_config(io_, peers_, access_);
  } catch (const Error& error) {
    // The cause may name any peer, and no rule can list one with an empty name.
    if (may_see("")) throw;
    throw Error(error.code(),
                "the configuration is broken, so nothing was reloaded; see the daemon's log");
  }
  v1::Reply done;
  send(done);
}

void Session::send_access(const v1::AccessRequest& request) {
  const auto& groups = request.other().groups();
  const Caller other{request.other().id(), {groups.begin(), groups.end()}};
  v1::Reply reply;
  *reply.mutable_access() = access_.describe(request.has_other() ? other : caller_);
  if (reply.ByteSizeLong() > max_frame_size) {
    fail(ErrorCode::failed, "the rules are too long to show; read them in the configuration");
  }
  send(reply);
}

bool Session::may_see(const std::string& peer) const {
  return access_.grants(caller_, {need_.operation, peer, need_.label});
}

Peer& Session::find_peer(const std::string& name) {
  return peers_.named(name, [this](const std::string& peer) { return may_see(peer); });
}

void Session::send_status(const std::string& only) {
  v1::Reply reply;
  v1::StatusReply& status = *reply.mutable_status();
  status.set_version(TREEKEY_VERSION);
  status.mutable_public_key()->assign(as_chars(peers_.own_key().bytes));
  status.set_denials(access_.denials());
  if (!only.empty()) {
    *status.add_peers() = peers_.report(find_peer(only));
    return send(reply);
  }
  for (const auto& [name, peer] : peers_.all()) {
    if (!may_see(name)) continue;
    if (status.peers_size() == peers_per_frame) {
      send(reply, true);
      status.clear_peers();
    }
    *status.add_peers() = peers_.report(*peer);
  }
  send(reply);
}

bool Session::resume(Idle& /*task*/, Peer& /*peer*/) { return true; }

bool Session::resume(Get& task, Peer& peer) {
  const KeyRecord* key = peer.ring().current(io_.now());
  if (key == nullptr) return keep_waiting(peer);
  send_key(key, task.use, peer);
  return true;
}

bool Session::resume(Watch& task, Peer& peer) {
  const KeyRecord* key = peer.ring().current(io_.now());
  const std::string_view id = key != nullptr ? as_chars(key->id.bytes) : "";
  if (id == task.known_id && io_.now() < deadline_) return false;
  send_key(key, task.use, peer);
  return true;
}

bool Session::resume(Rotate& task, Peer& peer) {
  const KeyRecord* key = peer.ring().current(io_.now());
  if (key == nullptr || peer.ring().record().current_sequence <= task.beyond_sequence) {
    return keep_waiting(peer);
  }
  v1::Reply reply;
  reply.add_keys()->mutable_id()->assign(as_chars(key->id.bytes));
  send(reply);
  return true;
}

bool Session::resume(Make& task, Peer& peer) {
  Order& order = *task.order;
  if (order.ready.empty()) {
    // Keys that the peer may still accept are waited for, since nobody else could ever get them.
    if (order.failure && order.assigning == 0) throw Error(*order.failure);
    return keep_waiting(peer);
  }
  if (unread_ > 0) return false;
  KeyReply reply;
  const auto keys = std::span(order.ready).first(std::min(order.ready.size(), keys_per_frame));
  for (const KeyRecord& key : keys) add_key(reply, key, order.use);
  order.ready.erase(order.ready.begin(), order.ready.begin() + std::ssize(keys));
  peers_.touch(peer);
  const bool complete = order.remaining == 0 && order.ready.empty();
  send(reply.message, !complete);
  deadline_ = io_.now() + timeout_;
  return complete;
}

bool Session::resume(Claim& task, Peer& peer) {
  if (unread_ > 0 && task.sent > 0) return false;
  KeyReply reply;
  for (std::size_t i = 0; i < keys_per_frame && task.sent < task.ids.size(); ++i) {
    const KeyRecord& key = peer.ring().claimable(task.ids[task.sent++], task.token, io_.now());
    add_key(reply, key, key.use);
  }
  const bool complete = task.sent == task.ids.size();
  send(reply.message, !complete);
  return complete;
}

bool Session::keep_waiting(const Peer& peer) {
  if (io_.now() < deadline_) return false;
  const v1::PeerReport report = peers_.report(peer);
  std::string cause = report.last_error();
  if (cause.empty()) {
    cause = report.state() == "waiting"
                ? "it has not called, and no address is set to dial it at"
                : fmt::format("the link is {}; try a longer --timeout", report.state());
  }
  fail(ErrorCode::timeout, "no key from {} within {}: {}", peer_name_, format_duration(timeout_),
       cause);
}

void Session::add_key(KeyReply& reply, const KeyRecord& key, const KeyUse& use) const {
  v1::Key& added = *reply.message.add_keys();
  added.mutable_id()->assign(as_chars(key.id.bytes));
  added.mutable_key()->assign(as_chars(key.root.key(use).bytes()));
  if (!log::enabled(log::Level::debug)) return;
  log::say(log::Level::debug, "{}: {} by uid {} gave key {} under the label {}", peer_name_,
           to_string(need_.operation), caller_.user, to_string(key.id), quote(use.label()));
}

void Session::send_key(const KeyRecord* key, const KeyUse& use, Peer& peer) {
  KeyReply reply;
  if (key != nullptr) add_key(reply, *key, use);
  if (key != nullptr && key == peer.ring().current(io_.now())) {
    reply.message.mutable_keys(0)->set_current_for_ms(
        to_milliseconds(key->current_until - io_.now()));
  }
  send(reply.message);
}

void Session::send(v1::Reply& reply, bool more) {
  reply.set_more(more);
  reply.set_peer(peer_name_);
  append_frame(reply, output_);
  unread_ += frame_header_size + reply.GetCachedSize();
}

void Session::send_failure(const Error& error) {
  v1::Reply reply = encode_failure(error);
  send(reply);
  task_ = Idle();
}

}  // namespace treekey
