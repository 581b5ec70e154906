#include "daemon/engine/engine.hpp"

#include <algorithm>
#include <set>

#include "daemon/engine/session.hpp"

namespace treekey {
namespace {

/// After a failed commit, before the daemon writes again of its own accord.
constexpr Duration store_failure_pause = std::chrono::seconds(2);

}  // namespace

struct Engine::State {
  State(Io& driver, Random& random, Store& keys, const Self& self, LiveConfig config)
      : io(driver),
        store(keys),
        peers(driver, random, keys, self.key, std::move(config.peers)),
        access(std::move(config.access), self.user),
        shared_clients(self.clients) {}

  [[nodiscard]] bool has_room_for(uid_t user) const {
    if (sessions.size() < shared_clients) return true;
    const auto own = [&](const auto& entry) { return entry.second.user() == user; };
    return sessions.size() < 2 * shared_clients &&
           std::cmp_less(std::ranges::count_if(sessions, own), clients_for_each);
  }

  Session* touch(ClientId client) {
    const auto session = sessions.find(client);
    if (session == sessions.end()) return nullptr;
    busy.insert(client);
    return &session->second;
  }

  void advance_sessions() {
    for (const ClientId client : busy) sessions.at(client).advance();
  }

  void flush_sessions() {
    std::erase_if(busy, [&](ClientId client) {
      Session& session = sessions.at(client);
      if (const auto output = session.take_output(); !output.empty()) io.send(client, output);
      if (!session.broken()) return !session.waiting();
      io.close(client);
      sessions.erase(client);
      return true;
    });
  }

  /// Memory is ahead of the store, so nothing that was about to be said may be said.
  void recover(const Error& error) {
    log.write(io.now(), log::Level::error, error.what());
    for (const ClientId client : busy) sessions.at(client).abort(error);
    peers.restore({error.what(), true});
    paused_until = io.now() + store_failure_pause;
  }

  /// Any event may start something that time must finish, so only a tick can lead to a rest.
  void plan_tick() {
    const Time now = io.now();
    if (!std::exchange(ticked, false)) {
      next_tick = std::min(next_tick, now + tick_interval);
      return;
    }
    Time due = busy.empty() ? now + longest_rest : now;
    for (const auto& [name, peer] : peers.all()) due = std::min(due, peer->due());
    next_tick = std::max(due, now + tick_interval);
  }

  Io& io;
  Store& store;
  Peers peers;
  Access access;
  std::size_t shared_clients;
  std::map<ClientId, Session> sessions;
  std::set<ClientId> busy;  // with a request waiting, or output to send
  Time paused_until;
  Time next_tick;
  bool ticked = false;
  log::Limiter log;
};

Engine::Engine(Io& io, Random& random, Store& store, const Self& self, LiveConfig config)
    : state_(std::make_unique<State>(io, random, store, self, std::move(config))) {
  store.commit();
}

Engine::~Engine() = default;

bool Engine::knows(const PublicKey& key) const { return state_->peers.with_key(key) != nullptr; }

void Engine::stranger_refused(std::string text) { state_->peers.note_stranger(std::move(text)); }

void Engine::link_opened(LinkId link, Handshake handshake) {
  Peer* peer = state_->peers.with_key(handshake.peer_key);
  if (peer == nullptr) return state_->io.close(link);  // removed during the handshake
  state_->peers.attach(link, *peer);
  state_->peers.touch(*peer).link_opened(link, std::move(handshake));
}

ByteView Engine::link_received(LinkId link, ByteView bytes) {
  Peer* peer = state_->peers.with_link(link);
  return peer != nullptr ? state_->peers.touch(*peer).link_received(link, bytes) : ByteView();
}

void Engine::link_closed(LinkId link, const Trouble& trouble) {
  if (Peer* peer = state_->peers.with_link(link)) {
    state_->peers.touch(*peer).link_closed(link, trouble);
  }
}

void Engine::dial_failed(const PublicKey& key, const Trouble& trouble) {
  if (Peer* peer = state_->peers.with_key(key)) state_->peers.touch(*peer).dial_failed(trouble);
}

void Engine::client_opened(ClientId client, const Caller& caller) {
  if (state_->has_room_for(caller.user)) {
    state_->sessions.try_emplace(client, state_->io, state_->peers, state_->access, caller);
    return;
  }
  const Error full(ErrorCode::unreachable,
                   fmt::format("the daemon has {} clients, which is the limit; close some of them",
                               state_->sessions.size()));
  state_->log.write(state_->io.now(), log::Level::warning, full.what());
  std::string frame;
  append_frame(encode_failure(full), frame);
  state_->io.send(client, as_bytes(frame));
  state_->io.close(client);
}

void Engine::client_received(ClientId client, ByteView bytes) {
  if (Session* session = state_->touch(client)) session->receive(bytes);
}

bool Engine::client_drained(ClientId client) {
  const auto session = state_->sessions.find(client);
  if (session == state_->sessions.end()) return false;
  session->second.drained();
  return session->second.waiting();
}

void Engine::client_closed(ClientId client) {
  state_->sessions.erase(client);
  state_->busy.erase(client);
}

void Engine::reload() { reload_config(state_->io, state_->peers, state_->access); }

void Engine::tick() {
  const Time now = state_->io.now();
  state_->ticked = true;
  forget_hash_keys();
  if (now < state_->paused_until) return;
  for (const auto& [name, peer] : state_->peers.all()) {
    if (peer->due() <= now + tick_interval) state_->peers.touch(*peer).ring().expire(now);
  }
}

void Engine::flush() {
  // Sessions go first: what they take out of an order makes room for the peer to put more in.
  state_->advance_sessions();
  state_->peers.advance();
  try {
    state_->store.commit();
    state_->peers.flush();
  } catch (const Error& error) {
    state_->recover(error);
  }
  state_->flush_sessions();
  state_->plan_tick();
}

Time Engine::next_tick() const { return state_->next_tick; }

std::string Engine::summary() const {
  const auto& peers = state_->peers.all();
  const auto up = std::ranges::count_if(peers, [](const auto& peer) { return peer.second->up(); });
  return fmt::format("{} of {} peers up", up, peers.size());
}

}  // namespace treekey
