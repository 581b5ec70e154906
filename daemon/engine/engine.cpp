#include "daemon/engine/engine.hpp"

#include "daemon/engine/control/clients.hpp"

namespace treekey {
namespace {

/// After a failed commit, the daemon waits this long before it writes again of its own accord.
constexpr Duration store_failure_pause = std::chrono::seconds(2);

}  // namespace

struct Engine::State {
  State(Io& driver, Random& random, Store& keys, StateFiles& state_files, const Self& self,
        LiveConfig config)
      : io(driver),
        store(keys),
        peers(driver, random, keys, state_files, std::move(config.identity),
              std::move(config.peers), std::move(config.skipped)),
        access(std::move(config.access), self.user),
        claims(peers),
        reloads(driver, peers, access),
        subscriptions(driver, peers, access),
        services{driver,  peers,         access,          claims,
                 reloads, subscriptions, refused_callers, self.listen},
        clients(services, self.clients) {}

  void wake_clients_of_woken_peers() {
    for (Peer* peer : peers.woken()) clients.wake_waiting_for(*peer);
  }

  /// Returns false if the commit failed. Memory is then ahead of the store, so the engine goes back
  /// to what the store holds, and drops everything that it was about to send.
  bool commit() {
    const bool paused = io.now() < store_paused_until;
    try {
      if (!paused) claims.release_abandoned();
      store.commit();
      if (!paused) claims.forget_abandoned();
      return true;
    } catch (const Error& error) {
      log.write(io.now(), log::Level::error, error.what());
      clients.abort_requests(error);
      peers.restore_from_store({error.what(), true, v1::FAULT_KEY});
      store_paused_until = io.now() + store_failure_pause;
      return false;
    }
  }

  /// Finding the earliest deadline takes a look at every peer, so only a tick does it. Any other
  /// event just makes sure that a tick comes soon.
  void plan_next_tick() {
    const Time now = io.now();
    if (!std::exchange(ticked, false)) {
      next_tick = std::min(next_tick, now + tick_interval);
      return;
    }
    Time earliest = std::min(clients.next_deadline(), now + longest_rest);
    for (const auto& [name, peer] : peers.all()) {
      earliest = std::min(earliest, peer->next_deadline());
    }
    next_tick = std::max(earliest, now + tick_interval);
  }

  Io& io;
  Store& store;
  Peers peers;
  Access access;
  Claims claims;
  Reloads reloads;
  Subscriptions subscriptions;
  RefusedCallers refused_callers;
  Services services;
  Clients clients;
  Time store_paused_until;
  Time next_tick;
  bool ticked = false;  // since the last flush
  log::Limiter log;
};

Engine::Engine(Io& io, Random& random, Store& store, StateFiles& state_files, const Self& self,
               LiveConfig config)
    : state_(std::make_unique<State>(io, random, store, state_files, self, std::move(config))) {
  store.commit();
}

Engine::~Engine() = default;

const OwnIdentity& Engine::identity() const { return state_->peers.own_identity(); }

const std::string* Engine::peer_with(const PublicKey& key) const {
  const Peer* peer = state_->peers.with_key(key);
  return peer != nullptr ? &peer->config().name : nullptr;
}

void Engine::caller_refused(RefusedCaller caller) {
  state_->refused_callers.note(std::move(caller), state_->io.now());
}

void Engine::link_opened(LinkId link, Handshake handshake) {
  Peer* peer = state_->peers.with_key(handshake.peer_key);
  // During the handshake the peer may have been removed, or either host's identity replaced.
  if (peer == nullptr || handshake.own_key != peer->key_to_present()) return state_->io.close(link);
  state_->peers.attach(link, *peer);
  state_->peers.wake(*peer).link_opened(link, std::move(handshake));
}

ByteView Engine::link_received(LinkId link, ByteView bytes) {
  Peer* peer = state_->peers.with_link(link);
  return peer != nullptr ? state_->peers.wake(*peer).link_received(link, bytes) : ByteView();
}

void Engine::link_closed(LinkId link, const LinkError& error) {
  if (Peer* peer = state_->peers.with_link(link))
    state_->peers.wake(*peer).link_closed(link, error);
}

void Engine::dial_failed(const std::string& name, const LinkError& error) {
  if (Peer* peer = state_->peers.with_name(name)) state_->peers.wake(*peer).dial_failed(error);
}

void Engine::client_opened(ClientId client, const Caller& caller) {
  state_->clients.opened(client, caller);
}

void Engine::client_received(ClientId client, ByteView bytes) {
  state_->clients.received(client, bytes);
}

bool Engine::client_drained(ClientId client) { return state_->clients.drained(client); }

void Engine::client_closed(ClientId client) { state_->clients.closed(client); }

void Engine::reload() { state_->reloads.request(); }

void Engine::config_read(LiveConfig config) { state_->reloads.apply(std::move(config)); }

void Engine::config_refused(const Error& error) { state_->reloads.refuse(error); }

void Engine::tick() {
  const Time now = state_->io.now();
  state_->ticked = true;
  forget_hash_keys();
  if (now < state_->store_paused_until) return;
  state_->peers.expire_leftovers(now);
  for (const auto& [name, peer] : state_->peers.all()) {
    if (peer->next_deadline() <= now) state_->peers.wake(*peer);
  }
}

void Engine::flush() {
  // Clients go first, since the keys that they take out of an order make room for more.
  state_->wake_clients_of_woken_peers();
  state_->clients.advance();
  state_->peers.advance();
  state_->wake_clients_of_woken_peers();  // what the peers just did is for the next flush
  if (state_->commit()) state_->peers.flush();
  state_->clients.flush();
  state_->plan_next_tick();
}

Time Engine::next_tick() const { return state_->next_tick; }

bool Engine::lacks_state_of_invitation() const {
  return std::ranges::any_of(state_->peers.all(), [](const auto& peer) {
    return peer.second->credentials().state().is_lost();
  });
}

std::string Engine::summary() const {
  const auto& peers = state_->peers.all();
  const auto up =
      std::ranges::count_if(peers, [](const auto& peer) { return peer.second->health().is_up(); });
  const std::size_t skipped = state_->peers.skipped_files().size();
  return fmt::format("{} of {} peers up{}", up, peers.size(),
                     skipped == 0 ? "" : fmt::format("; broken files skipped: {}", skipped));
}

}  // namespace treekey
