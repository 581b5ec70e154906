#include "client/wireguard/daemon_feed.hpp"

#include <poll.h>

#include <thread>

#include "common/config/wireguard_key.hpp"

namespace treekey::wireguard {
namespace {

constexpr Duration pause_before_reconnecting = std::chrono::milliseconds(100);
/// Reconnecting withdraws and repeats every note, which would only add to a busy daemon's load.
/// Keys expire on time meanwhile.
constexpr Duration patience_with_daemon = std::chrono::seconds(5);
/// With the longest notes and reasons, a request with these is about half a frame.
constexpr int statements_per_request = 400;

Flow::End decode_endpoint(const v1::WatchedPeer::Endpoint& endpoint) {
  return {IpAddress::parse(endpoint.ip()).value_or(IpAddress()),
          static_cast<std::uint16_t>(endpoint.port())};
}

PeerView decode_peer(const v1::WatchedPeer& peer, uid_t daemon_user) {
  PeerView decoded{.name = peer.name(),
                   .wireguard_key = peer.wireguard_key(),
                   .wireguard_key_changed = peer.wireguard_key_changed(),
                   .pair = peer.pair()};
  if (peer.key().key().size() == wireguard_key_size) {
    decoded.key = {Secret(as_bytes(peer.key().key())),
                   BootClock::now() + from_milliseconds(peer.key().current_for_ms()),
                   !peer.key().lacks_post_quantum()};
  }
  if (!peer.has_link()) return decoded;
  const v1::WatchedPeer::Link& link = peer.link();
  decoded.link = {{decode_endpoint(link.local()), decode_endpoint(link.remote()), daemon_user},
                  link.passes_notes()};
  for (const std::string& note : link.notes()) {
    for (TunnelEnd& end : decode_note(note)) decoded.link->ends.push_back(std::move(end));
  }
  return decoded;
}

}  // namespace

DaemonFeed::DaemonFeed(const ClientOptions& options, const std::string& name)
    : connection_(find_socket(options)) {
  request_.mutable_watch_all()->mutable_label()->assign(wireguard_label);
  request_.mutable_watch_all()->set_bits(8 * wireguard_key_size);
  request_.mutable_watch_all()->set_name(name);
}

bool DaemonFeed::wait(Time until) {
  do {
    try {
      if (exchange(until)) return true;
    } catch (const Denied&) {
      throw;
    } catch (const Error& error) {
      if (!has_answered_ && dynamic_cast<const Disconnected*>(&error) == nullptr) throw;
      const bool is_news = outage_.empty();
      lose_daemon(error);
      if (is_news) return true;
      std::this_thread::sleep_for(std::min(pause_before_reconnecting, until - BootClock::now()));
    }
  } while (BootClock::now() < until);
  return false;
}

/// A request may stay unanswered from one call to the next.
bool DaemonFeed::exchange(Time until) {
  if (!reply_deadline_) ask(until);
  wait_for(connection_.descriptor(), POLLIN, until);
  KeyReply reply;
  if (!connection_.try_receive(reply, *reply_deadline_)) return false;
  reply_deadline_.reset();
  has_answered_ = true;
  outage_.clear();
  return take(reply.message.watch_all());
}

void DaemonFeed::ask(Time until) {
  v1::WatchAllRequest& watch = *request_.mutable_watch_all();
  watch.clear_statements();
  while (!unsent_.empty() && watch.statements_size() < statements_per_request) {
    v1::WatchAllRequest::Statement& added = *watch.add_statements();
    added.set_peer(unsent_.extract(unsent_.begin()).value());
    const Statement& statement = published_.at(added.peer());
    added.set_note(encode_note(statement.ends));
    added.mutable_tunnel()->set_state(statement.state);
    added.mutable_tunnel()->set_reason(statement.reason);
  }
  const bool may_wait = is_complete_ && unsent_.empty();
  request_.set_timeout_ms(may_wait ? to_milliseconds(until - BootClock::now()) + 1 : 0);
  reply_deadline_ = until + patience_with_daemon;
  // A new connection has a new subscription, so it must not take the old one's place unnoticed.
  if (connection_.descriptor() >= 0) return connection_.send_more(request_, *reply_deadline_);
  connection_.send(request_, *reply_deadline_);
}

/// Returns whether the view has changed.
bool DaemonFeed::take(const v1::WatchAllReply& reply) {
  for (const std::string& name : reply.removed()) {
    peers_.erase(name);
    published_.erase(name);
    unsent_.erase(name);
    removed_.insert(name);
  }
  for (const v1::WatchedPeer& peer : reply.changed()) {
    PeerView& known = peers_[peer.name()];
    const bool changed_earlier = known.wireguard_key_changed;
    known = decode_peer(peer, connection_.daemon_user());
    known.wireguard_key_changed = known.wireguard_key_changed || changed_earlier;
    unconfirmed_.erase(peer.name());
  }
  has_skipped_files_ = reply.has_skipped_files();
  if (is_complete_) return !reply.removed().empty() || !reply.changed().empty();
  if (reply.more_changes()) return false;
  for (const std::string& name : std::exchange(unconfirmed_, {})) peers_.erase(name);
  is_complete_ = true;
  return true;
}

void DaemonFeed::lose_daemon(const Error& error) {
  outage_ = error.what();
  connection_.close();
  reply_deadline_.reset();
  is_complete_ = false;
  published_.clear();
  unsent_.clear();
  for (auto& [name, peer] : peers_) {
    peer.link.reset();
    unconfirmed_.insert(name);
  }
}

// Each peer gets a first statement even if that is empty, since the daemon may still have a report
// from an earlier service.
void DaemonFeed::publish(const std::map<std::string, Statement>& statements) {
  if (!is_complete_) return;
  const Statement nothing;
  for (const auto& [name, peer] : peers_) {
    const auto found = statements.find(name);
    const Statement& statement = found != statements.end() ? found->second : nothing;
    const auto [published, is_first] = published_.try_emplace(name);
    if (!is_first && published->second == statement) continue;
    published->second = statement;
    unsent_.insert(name);
  }
}

bool DaemonFeed::is_removed(const std::string& name) const {
  return removed_.contains(name) || (is_complete_ && !has_skipped_files_ && !peers_.contains(name));
}

void DaemonFeed::forget_changes() {
  removed_.clear();
  for (auto& [name, peer] : peers_) peer.wireguard_key_changed = false;
}

}  // namespace treekey::wireguard
