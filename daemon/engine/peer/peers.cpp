#include "daemon/engine/peer/peers.hpp"

#include "common/util/text.hpp"

namespace treekey {
namespace {

/// Each peer's answer to an announcement costs a write to the disk, and a switch costs a handshake
/// with each. So the peers take turns, which leaves the daemon time for its clients.
constexpr Duration time_between_peers = std::chrono::milliseconds(5);

void log_own_identity(const OwnIdentity& own, const PublicKey& old_key,
                      const std::optional<PublicKey>& old_next) {
  if (own.key != old_key) {
    log::say(log::Level::info, "this host's identity is now {}, in place of {}", to_string(own.key),
             to_string(old_key));
  } else if (old_next && old_next != own.next_key()) {
    log::say(log::Level::info, "this host's next identity {} is withdrawn", to_string(*old_next));
  }
  if (own.next && old_next != own.next_key()) {
    log::say(log::Level::info, "this host's next identity is {}, which the peers will be told",
             to_string(own.next->public_key()));
  }
}

}  // namespace

Peers::Peers(Io& io, Random& random, Store& store, StateFiles& state_files, OwnIdentity own,
             PeerConfigs configs, std::vector<SkippedFile> skipped)
    : io_(io),
      random_(random),
      store_(store),
      state_files_(state_files),
      identities_(std::move(own)),
      skipped_files_(std::move(skipped)) {
  StoredPairs stored = store_.load();  // first, so that a start that fails changes no state
  log_own_identity(identities_.own, identities_.own.key, std::nullopt);
  if (skipped_files_.empty()) delete_state_of_all_but(configs);
  add_all(set_up(std::move(configs), {}), std::move(stored));
}

void Peers::reconfigure(OwnIdentity own, PeerConfigs configs, const std::set<std::string>& cut_off,
                        const std::set<std::string>& suspended) {
  assert(own.key == identities_.own.key || own.key == identities_.own.next_key());
  const bool switched = own.key != identities_.own.key;
  const bool new_identity = switched || own.next_key() != identities_.own.next_key();
  log_own_identity(own, identities_.own.key, identities_.own.next_key());
  identities_.own = std::move(own);

  delete_state_of_all_but(configs);
  for (const std::string& name : cut_off) configs.erase(name);
  Setups setups = set_up(std::move(configs), suspended);
  woken_.clear();
  std::erase_if(peers_, [&](const auto& entry) {
    Peer& peer = *entry.second;
    const auto kept = setups.find(entry.first);
    if (kept != setups.end() &&
        kept->second.credentials.continues(peer.ring().record(), identities_.own.key)) {
      wake(peer).reconfigure(std::move(setups.extract(kept).mapped()));
      return false;
    }
    end_pair(peer);
    return true;
  });
  if (new_identity) spread_identity_change(switched);
  skipped_files_.clear();
  add_all(std::move(setups), set_aside_.take_all());
}

void Peers::remove(const std::string& name) {
  set_aside_.wipe(name);
  const auto entry = peers_.extract(name);
  if (!entry) return;
  end_pair(*entry.mapped());
  std::erase(woken_, entry.mapped().get());
  assign_public_keys();
  reserve_shares();
}

void Peers::suspend(const std::string& name) {
  Peer* peer = with_name(name);
  if (peer == nullptr) return;
  peer->credentials().suspend();
  disconnect(wake(*peer), {"its credentials are being replaced"});
}

void Peers::restore_from_store(const LinkError& error) {
  Setups setups;
  for (const auto& [name, peer] : peers_) {
    disconnect(*peer, error);
    setups.emplace(name, peer->take_setup());
  }
  store_.roll_back();
  woken_.clear();
  const auto before = std::exchange(peers_, {});
  set_aside_.take_all();
  add_all(std::move(setups), store_.load());
  for (const auto& [name, peer] : peers_) peer->inherit_counters(*before.at(name), error);
  woken_.clear();  // otherwise the peers would dial, and write to the store, at once
}

Peer& Peers::requested(const std::string& name, const Filter& visible) {
  if (Peer* peer = with_name(name)) return *peer;
  constexpr std::string_view advice =
      R"(the daemon has skipped a broken file; fix it as "sudo treekey status" says)";
  if (was_skipped(name))
    fail(ErrorCode::unknown_peer, "peer {} is missing: {}", quote(name), advice);
  if (wiped_keys_.has_any_of(name)) {
    fail(ErrorCode::unknown_peer,
         "there is no peer {} any more: a change of configuration wiped it and its keys",
         quote(name));
  }
  std::vector<std::string_view> names;
  Peer* last = nullptr;
  for (const auto& [known, peer] : peers_) {
    if (!visible(known)) continue;
    names.emplace_back(known);
    last = peer.get();
  }
  if (name.empty()) {
    if (last == nullptr) {
      if (!skipped_files_.empty()) fail(ErrorCode::unknown_peer, "there are no peers: {}", advice);
      fail(
          ErrorCode::unknown_peer,
          R"(there are no peers; add one with "treekey invite", "treekey join" or "treekey peer add")");
    }
    if (names.size() == 1) return *last;
    reject(R"(there are {} peers; name one from "treekey status")", names.size());
  }
  const std::string_view near = closest(name, names);
  fail(ErrorCode::unknown_peer, "there is no peer {}; {}", quote(name),
       near.empty() ? R"("treekey status" lists them)" : fmt::format("did you mean {}?", near));
}

Peer* Peers::with_name(const std::string& name) const {
  const auto peer = peers_.find(name);
  return peer != peers_.end() ? peer->second.get() : nullptr;
}

Peer* Peers::with_key(const PublicKey& key) const {
  const std::string* name = identities_.peer_with(key);
  Peer* peer = name != nullptr ? with_name(*name) : nullptr;
  return peer != nullptr && peer->accepts(key) ? peer : nullptr;
}

Peer* Peers::with_link(LinkId link) const {
  const auto peer = by_link_.find(link);
  return peer != by_link_.end() ? peer->second : nullptr;
}

Peer& Peers::wake(Peer& peer) {
  if (woken_.empty() || woken_.back() != &peer) woken_.push_back(&peer);
  return peer;
}

void Peers::advance() {
  for (Peer* peer : woken_) peer->advance();
}

void Peers::flush() {
  for (Peer* peer : woken_) {
    for (const LinkId closed : peer->flush()) by_link_.erase(closed);
  }
  woken_.clear();
}

void Peers::expire_leftovers(Time now) {
  set_aside_.expire(now);
  wiped_keys_.expire(now);
}

Peers::Setups Peers::set_up(PeerConfigs configs, const std::set<std::string>& suspended) {
  Setups setups;
  const std::vector<std::string> listed = state_files_.list();
  const std::set<std::string_view> with_file(listed.begin(), listed.end());
  for (auto& [name, config] : configs) {
    Peer* running = with_name(name);
    Credentials credentials =
        running != nullptr ? running->credentials() : Credentials(state_files_, config);
    if (suspended.contains(name)) {
      credentials.suspend();
      if (running != nullptr) config = running->config();
    } else if (running != nullptr) {
      if (!with_file.contains(name)) credentials.notice_deleted_file();
      credentials.reconfigure(config);
    }
    setups.emplace(name, PeerSetup{std::move(config), std::move(credentials)});
  }
  return setups;
}

// `treekey invite` and `join` write a peer's entry, and then its state. If that happens during a
// read of the configuration, the state looks like a removed peer's, so it is left to the next read.
void Peers::delete_state_of_all_but(const PeerConfigs& configs) {
  std::vector<std::string> removed = state_files_.list();
  std::erase_if(removed, [&](const std::string& name) { return configs.contains(name); });
  if (removed.empty() || io_.is_config_outdated()) return;
  for (const std::string& name : removed) {
    try {
      state_files_.remove(name);
      log::say(log::Level::info, "{}: removed, so its state is deleted", printable(name));
    } catch (const Error& error) {
      log::say(log::Level::warning, "the state of a removed peer stays: {}", error.what());
    }
  }
}

// After a reboot the store knows no names, and a broken file's own name is the only hint.
bool Peers::was_skipped(const std::string& name) const {
  return set_aside_.contains(name) || std::ranges::any_of(skipped_files_, [&](const auto& file) {
           return file.path.stem() == name;
         });
}

/// Each of `setups` continues its pair in `stored` if it can, and otherwise starts a new pair.
void Peers::add_all(Setups setups, StoredPairs stored) {
  for (auto& [name, pair] : stored) {
    const auto setup = setups.find(name);
    if (setup == setups.end() && !skipped_files_.empty()) {
      set_aside_.add(std::move(pair));
    } else if (setup != setups.end() &&
               setup->second.credentials.continues(pair.record, identities_.own.key)) {
      add(std::move(setups.extract(setup).mapped()), std::move(pair));
    } else {
      KeyRing ring(store_, std::move(pair));
      wipe_keys(ring);
    }
  }
  for (auto& [name, setup] : setups) {
    StoredPair pair = create_pair(setup);
    add(std::move(setup), std::move(pair));
  }
  assign_public_keys();
  reserve_shares();
}

// The configuration names no key twice, but it may name a key that another peer has moved to. That
// peer has proved that it has the key, so it goes first. The key in a token is only a claim, so an
// open invitation goes last.
void Peers::assign_public_keys() {
  identities_.forget_peers();
  for (const bool has_moved : {true, false}) {
    for (const auto& [name, peer] : peers_) {
      const PairState& state = peer->credentials().state();
      if (state.open_invitation || (state.key.in_use != state.key.configured) != has_moved) {
        continue;
      }
      identities_.give(state.key.in_use, name);
    }
  }
  for (const auto& [name, peer] : peers_) {
    Credentials& credentials = peer->credentials();
    const PublicKey& key = credentials.state().key.in_use;
    if (!key.exists()) continue;
    identities_.give(key, name);
    const std::string& owner = *identities_.peer_with(key);
    credentials.set_clash(
        owner == name
            ? ""
            : fmt::format("peer {} has {}the public key {}; remove one of the two peers", owner,
                          credentials.state().open_invitation ? "" : "moved to ", to_string(key)));
  }
  for (const auto& [name, peer] : peers_) identities_.give_all(peer->credentials().state(), name);
}

void Peers::spread_identity_change(bool switched) {
  Time when = io_.now();
  for (const auto& [name, peer] : peers_) {
    peer->own_identity_changed(switched, when);
    when += time_between_peers;
  }
}

void Peers::end_pair(Peer& peer) {
  log::say(log::Level::info, "{}: removed or changed, so its keys are wiped", peer.config().name);
  disconnect(peer, {"the configuration has changed"});
  wipe_keys(peer.ring());
}

void Peers::wipe_keys(KeyRing& ring) {
  ring.wipe([&](const KeyRecord& key) { wiped_keys_.add(ring.record().name, key); });
}

void Peers::reserve_shares() {
  std::size_t total = 0;
  for (const auto& [name, peer] : peers_) {
    total += peer->ring().set_share({peer->config().link.rotate, peer->config().link.keep});
  }
  store_.reserve(static_cast<std::int64_t>(total));
}

StoredPair Peers::create_pair(const PeerSetup& setup) {
  PairRecord pair{.id = store_.new_pair_id(),
                  .name = setup.config.name,
                  .credentials = setup.credentials.digests(identities_.own)};
  random_.fill_secret(pair.store_id);
  store_.put(pair);
  return {.record = std::move(pair)};
}

void Peers::add(PeerSetup setup, StoredPair stored) {
  std::unique_ptr<Peer>& peer = peers_[setup.config.name];
  assert(peer == nullptr);
  peer = std::make_unique<Peer>(io_, random_, store_, identities_, std::move(setup),
                                std::move(stored));
  wake(*peer);
}

void Peers::disconnect(Peer& peer, const LinkError& error) {
  for (const LinkId closed : peer.disconnect(error)) by_link_.erase(closed);
}

}  // namespace treekey
