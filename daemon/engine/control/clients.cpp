#include "daemon/engine/control/clients.hpp"

namespace treekey {

void Clients::opened(ClientId id, const Caller& caller) {
  if (!has_room_for(caller.account())) return refuse(id);
  assert(!clients_.contains(id));
  clients_.try_emplace(id, services_, caller);
  ++clients_of_user_[caller.account()];
}

void Clients::received(ClientId id, ByteView bytes) {
  const auto client = clients_.find(id);
  if (client == clients_.end()) return;
  client->second.session.receive(bytes);
  woken_.insert(id);
}

bool Clients::drained(ClientId id) {
  const auto client = clients_.find(id);
  if (client == clients_.end()) return false;
  Session& session = client->second.session;
  const bool was_blocked = session.wait().reason == For::client_to_read;
  session.drained();
  if (was_blocked) woken_.insert(id);
  return was_blocked;
}

void Clients::closed(ClientId id) {
  const auto client = clients_.find(id);
  if (client == clients_.end()) return;
  unfile(id, client->second);
  woken_.erase(id);
  to_flush_.erase(id);
  const uid_t user = client->second.session.account();
  if (--clients_of_user_.at(user) == 0) clients_of_user_.erase(user);
  clients_.erase(client);  // this ends its order, or abandons its claim; see Claims::Ticket
}

void Clients::wake_waiting_for(Peer& peer) {
  wake_all(For::peer_event, peer.config().name);
  const bool has_new_key = peer.take_current_key_change();
  const bool has_news = services_.subscriptions.observe(peer);
  if (has_new_key) wake_all(For::current_key, peer.config().name);
  if (has_news) wake_all(For::any_peer, "");
  if (!has_new_key && !has_news) return;
  woken_.insert(to_flush_.begin(), to_flush_.end());  // these have run, and are not filed yet
}

void Clients::advance() {
  // A reload or a cut-off can remove a session's peer or its grant, whatever the session waits for.
  const std::uint64_t changes = services_.reloads.changes();
  if (std::exchange(changes_seen_, changes) != changes) {
    services_.subscriptions.follow_configuration();
    for (const auto& [id, client] : clients_) {
      if (client.session.has_task()) woken_.insert(id);
    }
  }
  const Time now = services_.io.now();
  for (const auto& [deadline, id] : deadlines_) {
    if (now < deadline) break;
    woken_.insert(id);
  }
  for (const ClientId id : woken_) clients_.at(id).session.advance();
  to_flush_.merge(woken_);
  woken_.clear();
}

void Clients::abort_requests(const Error& error) {
  for (auto& [id, client] : clients_) {
    client.session.abort(error);
    to_flush_.insert(id);
  }
}

void Clients::flush() {
  for (const ClientId id : std::exchange(to_flush_, {})) {
    Client& client = clients_.at(id);
    const WipedVector<std::uint8_t> output = client.session.take_output();
    if (!output.empty() && services_.io.send(id, output)) client.session.output_written();
    if (client.session.is_broken()) {
      services_.io.close(id);
      closed(id);
    } else {
      unfile(id, client);
      file(id, client);
    }
  }
}

Time Clients::next_deadline() const {
  if (!woken_.empty()) return at_next_tick;
  return deadlines_.empty() ? Time::max() : deadlines_.begin()->first;
}

bool Clients::has_room_for(uid_t user) const {
  if (clients_.size() < shared_limit_) return true;
  const auto own = clients_of_user_.find(user);
  return clients_.size() < 2 * shared_limit_ &&
         (own == clients_of_user_.end() || own->second < guaranteed_per_user);
}

void Clients::refuse(ClientId id) {
  const Error full(ErrorCode::unreachable,
                   fmt::format("the daemon has {} clients, which is the limit; close some of them",
                               clients_.size()));
  log_.write(services_.io.now(), log::Level::warning, full.what());
  std::string frame;
  append_frame(encode_failure(full), frame);
  services_.io.send(id, as_bytes(frame));
  services_.io.close(id);
}

void Clients::wake_all(For reason, const std::string& peer) {
  const auto waiting = waiting_.find({reason, peer});
  if (waiting != waiting_.end()) woken_.insert(waiting->second.begin(), waiting->second.end());
}

void Clients::file(ClientId id, Client& client) {
  const Session::Wait& wait = client.filed_under = client.session.wait();
  if (wait.reason == For::request || wait.reason == For::client_to_read)
    return;  // its socket wakes it
  waiting_[{wait.reason, wait.peer}].insert(id);
  deadlines_.emplace(wait.deadline, id);
}

void Clients::unfile(ClientId id, Client& client) {
  const Session::Wait wait = std::exchange(client.filed_under, {});
  if (deadlines_.erase({wait.deadline, id}) == 0) return;
  const auto waiting = waiting_.find({wait.reason, wait.peer});
  assert(waiting != waiting_.end() && waiting->second.contains(id));
  waiting->second.erase(id);
  if (waiting->second.empty()) waiting_.erase(waiting);
}

}  // namespace treekey
