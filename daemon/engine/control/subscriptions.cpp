#include "daemon/engine/control/subscriptions.hpp"

#include "common/util/text.hpp"
#include "daemon/engine/control/key_replies.hpp"

namespace treekey {
namespace {

constexpr std::size_t longest_subscription_name = 64;
/// With the longest keys and the most notes, a frame of these is about half the limit.
constexpr int watched_peers_per_frame = 100;
constexpr int removed_peers_per_frame = 1000;

void encode_endpoint(const Address& address, v1::WatchedPeer::Endpoint& endpoint) {
  endpoint.set_ip(address.host);
  endpoint.set_port(address.port);
}

}  // namespace

Subscription::Subscription(Subscriptions& all, Caller caller, const v1::WatchAllRequest& request)
    : all_(all), caller_(std::move(caller)), use_(use_in(request)), name_(request.name()) {
  if (name_.empty() || name_.size() > longest_subscription_name || printable(name_) != name_) {
    reject("watching all peers needs a name of 1 to {} printable characters",
           longest_subscription_name);
  }
  for (const Subscription* other : all_.open_) {
    if (other->use_.label() != use_.label() || other->name_ != name_) continue;
    reject("another process watches the label {} for {} already; stop one of the two",
           quote(use_.label()), name_);
  }
  follow_configuration();
  // Otherwise the clients of another label could use up the room for notes, and block the tunnels.
  const auto place = reports_tunnels()
                         ? std::ranges::find_if_not(all_.open_, &Subscription::reports_tunnels)
                         : all_.open_.end();
  all_.open_.insert(place, this);
}

Subscription::~Subscription() {
  all_.open_.remove(this);
  if (reports_tunnels()) all_.tunnels_.service_stopped(name_);
  for (const auto& [name, watched] : watched_) {
    if (Peer* peer = all_.peers_.with_name(name)) set_note(*peer, "");
  }
}

void Subscription::accept(const v1::WatchAllRequest& request) {
  const KeyUse use = use_in(request);
  if (use.label() != use_.label() || use.bits() != use_.bits() || request.name() != name_) {
    reject("this connection watches under another label, length or name; open a second one");
  }
  // A client that only watches is no service.
  if (reports_tunnels() && !request.statements().empty()) all_.tunnels_.service_started(name_);
  for (const v1::WatchAllRequest::Statement& statement : request.statements()) {
    if (statement.note().size() > Note::max_size) {
      reject("a note has {} bytes; the limit is {}", statement.note().size(), Note::max_size);
    }
    // A client that has not heard of a removal yet speaks of the peer that is gone.
    const std::string& name = statement.peer();
    Peer* peer = all_.peers_.with_name(name);
    if (peer == nullptr || !watched_.contains(name) || removed_.contains(name)) continue;
    if (reports_tunnels()) all_.tunnels_.put(name, name_, statement.tunnel());
    set_note(*peer, statement.note());
  }
}

void Subscription::set_note(Peer& peer, const std::string& note) {
  if (std::exchange(watched_.at(peer.config().name).note, note) == note) return;
  all_.pass_notes_to(all_.peers_.wake(peer));
}

// A peer that was removed and has come back must be reported in that order.
void Subscription::take_news(v1::WatchAllReply& reply) {
  while (!removed_.empty() && reply.removed_size() < removed_peers_per_frame) {
    reply.add_removed(removed_.extract(removed_.begin()).value());
  }
  while (removed_.empty() && !changed_.empty() && reply.changed_size() < watched_peers_per_frame) {
    const std::string name = changed_.extract(changed_.begin()).value();
    if (Peer* peer = all_.peers_.with_name(name)) describe(*peer, *reply.add_changed());
  }
  reply.set_more_changes(has_news());
  reply.set_has_skipped_files(!all_.peers_.skipped_files().empty());
}

void Subscription::describe(Peer& peer, v1::WatchedPeer& described) {
  const Time now = all_.io_.now();
  Watched& watched = watched_.at(peer.config().name);
  described.set_name(peer.config().name);
  described.set_pair(static_cast<std::int64_t>(peer.ring().record().id));
  described.set_wireguard_key(peer.config().wireguard_key);
  described.set_wireguard_key_changed(std::exchange(watched.wireguard_key_changed, false));
  if (const KeyRecord* key = peer.ring().current(now)) {
    encode_key(*key, use_, *described.mutable_key());
    described.mutable_key()->set_current_for_ms(to_milliseconds(key->current_until - now));
    log_delivery(peer.config().name, Operation::get, caller_, *key, use_);
  }
  const Link* link = peer.working_link();
  if (link == nullptr) return;
  v1::WatchedPeer::Link& described_link = *described.mutable_link();
  encode_endpoint(link->handshake().local_endpoint, *described_link.mutable_local());
  encode_endpoint(link->handshake().remote_endpoint, *described_link.mutable_remote());
  described_link.set_passes_notes(link->terms().capabilities.notes);
  for (const Note& note : peer.notes().theirs()) {
    if (note.label == use_.label()) described_link.add_notes(note.content);
  }
}

bool Subscription::observe(Peer& peer) {
  const auto entry = watched_.find(peer.config().name);
  if (entry == watched_.end()) return false;
  Watched& watched = entry->second;
  const KeyRecord* key = peer.ring().current(all_.io_.now());
  const Link* link = peer.working_link();
  const Summary summary{peer.ring().record().id, key != nullptr ? key->id : KeyId(),
                        link != nullptr ? link->id() : LinkId(), peer.notes().changes()};
  if (watched.wireguard_key != peer.config().wireguard_key) {
    watched.wireguard_key = peer.config().wireguard_key;
    watched.wireguard_key_changed = true;
  } else if (summary == watched.summary) {
    return false;
  }
  watched.summary = summary;
  changed_.insert(entry->first);
  return true;
}

void Subscription::follow_configuration() {
  const auto may_watch = [&](const std::string& name) {
    return all_.access_.grants(caller_, {Operation::get, name, use_.label(), true});
  };
  std::erase_if(watched_, [&](const auto& entry) {
    const std::string& name = entry.first;
    Peer* peer = all_.peers_.with_name(name);
    if (peer != nullptr && may_watch(name)) return false;
    if (peer != nullptr) set_note(*peer, "");
    if (reports_tunnels()) all_.tunnels_.put(name, name_, {});
    changed_.erase(name);
    removed_.insert(name);
    return true;
  });
  for (const auto& [name, peer] : all_.peers_.all()) {
    if (watched_.contains(name) || !may_watch(name)) continue;
    watched_[name].wireguard_key = peer->config().wireguard_key;
    changed_.insert(name);
    observe(*peer);
  }
}

bool Subscriptions::observe(Peer& peer) {
  if (open_.empty()) return false;
  pass_notes_to(peer);  // a Peer that has replaced another starts with none
  bool has_news = false;
  for (Subscription* subscription : open_) has_news = subscription->observe(peer) || has_news;
  return has_news;
}

void Subscriptions::follow_configuration() {
  tunnels_.forget_removed(peers_);
  for (Subscription* subscription : open_) subscription->follow_configuration();
}

void Subscriptions::pass_notes_to(Peer& peer) const {
  Notes notes;
  for (const Subscription* subscription : open_) {
    const auto watched = subscription->watched_.find(peer.config().name);
    if (watched == subscription->watched_.end() || watched->second.note.empty()) continue;
    notes.push_back({subscription->use_.label(), watched->second.note});
    if (notes.size() == Note::max_for_one_peer) break;
  }
  peer.notes().set_own(notes);
}

}  // namespace treekey
