#include "daemon/engine/peer/peers.hpp"

#include "common/crypto/fields.hpp"
#include "common/util/text.hpp"

namespace treekey {

Peers::Peers(Io& io, Random& random, Store& store, const PublicKey& own_key, PeerConfigs configs,
             std::vector<SkippedFile> skipped)
    : io_(io),
      random_(random),
      store_(store),
      own_key_(own_key),
      skipped_files_(std::move(skipped)) {
  add_all(std::move(configs), store_.load());
}

void Peers::reconfigure(PeerConfigs configs) {
  woken_.clear();
  std::erase_if(peers_, [&](const auto& entry) {
    Peer& peer = *entry.second;
    const auto kept = configs.find(entry.first);
    if (kept != configs.end() && continues_pair(kept->second, peer.ring().record())) {
      wake(peer).reconfigure(std::move(configs.extract(kept).mapped()));
      return false;
    }
    end_pair(peer);
    return true;
  });
  skipped_files_.clear();
  add_all(std::move(configs), set_aside_.take_all());
}

void Peers::remove(const std::string& name) {
  set_aside_.wipe(name);
  const auto entry = peers_.extract(name);
  if (!entry) return;
  end_pair(*entry.mapped());
  std::erase(woken_, entry.mapped().get());
  reserve_shares();
}

void Peers::restore_from_store(const LinkError& error) {
  PeerConfigs configs;
  for (const auto& [name, peer] : peers_) {
    disconnect(*peer, error);
    configs.emplace(name, peer->take_config());
  }
  store_.roll_back();
  woken_.clear();
  by_key_.clear();
  const auto before = std::exchange(peers_, {});
  set_aside_.take_all();
  add_all(std::move(configs), store_.load());
  for (const auto& [name, peer] : peers_) peer->inherit_counters(*before.at(name), error);
  woken_.clear();  // otherwise the peers would dial, and write to the store, at once
}

Peer& Peers::requested(const std::string& name, const Filter& visible) {
  if (Peer* peer = with_name(name)) return *peer;
  constexpr std::string_view mend =
      R"(the daemon has skipped a broken file; mend it as "sudo treekey status" says)";
  if (was_skipped(name)) fail(ErrorCode::unknown_peer, "peer {} is missing: {}", quote(name), mend);
  std::vector<std::string_view> names;
  Peer* last = nullptr;
  for (const auto& [known, peer] : peers_) {
    if (!visible(known)) continue;
    names.emplace_back(known);
    last = peer.get();
  }
  if (name.empty()) {
    if (last == nullptr) {
      if (!skipped_files_.empty()) fail(ErrorCode::unknown_peer, "there are no peers: {}", mend);
      fail(ErrorCode::unknown_peer, R"(there are no peers; add one with "treekey peer add")");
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
  const auto peer = by_key_.find(key);
  return peer != by_key_.end() ? peer->second : nullptr;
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

Digest Peers::credentials_of(const PeerConfig& config) const {
  return sha256(Fields("treekey/1 peer", own_key_.bytes, config.public_key.bytes,
                       config.psk.bytes(), config.require_post_quantum)
                    .bytes());
}

/// The one place that decides whether a configured peer keeps a stored pair and its keys.
bool Peers::continues_pair(const PeerConfig& config, const PairRecord& pair) const {
  return credentials_of(config) == pair.credentials;
}

// After a reboot the store knows no names, and a broken file's own name is the only hint.
bool Peers::was_skipped(const std::string& name) const {
  return set_aside_.contains(name) || std::ranges::any_of(skipped_files_, [&](const auto& file) {
           return file.path.stem() == name;
         });
}

/// Each of `configs` continues its pair in `stored` if it can, and otherwise starts a new pair.
void Peers::add_all(PeerConfigs configs, StoredPairs stored) {
  for (auto& [name, pair] : stored) {
    const auto config = configs.find(name);
    if (config == configs.end() && !skipped_files_.empty()) {
      set_aside_.add(std::move(pair));
    } else if (config != configs.end() && continues_pair(config->second, pair.record)) {
      add(std::move(configs.extract(config).mapped()), std::move(pair));
    } else {
      KeyRing(store_, std::move(pair)).wipe();
    }
  }
  for (auto& [name, config] : configs) {
    StoredPair pair = create_pair(config);
    add(std::move(config), std::move(pair));
  }
  reserve_shares();
}

void Peers::end_pair(Peer& peer) {
  log::say(log::Level::info, "{}: removed or changed, so its keys are wiped", peer.config().name);
  disconnect(peer, {"the configuration has changed"});
  peer.ring().wipe();
  by_key_.erase(peer.config().public_key);
}

void Peers::reserve_shares() {
  std::size_t total = 0;
  for (const auto& [name, peer] : peers_) {
    total += peer->ring().set_share({peer->config().link.rotate, peer->config().link.keep});
  }
  store_.reserve(static_cast<std::int64_t>(total));
}

StoredPair Peers::create_pair(const PeerConfig& config) {
  PairRecord pair{
      .id = store_.new_pair_id(), .name = config.name, .credentials = credentials_of(config)};
  random_.fill_secret(pair.store_id);
  store_.put(pair);
  return {.record = std::move(pair)};
}

void Peers::add(PeerConfig config, StoredPair stored) {
  std::unique_ptr<Peer>& peer = peers_[config.name];
  assert(peer == nullptr);
  peer =
      std::make_unique<Peer>(io_, random_, store_, own_key_, std::move(config), std::move(stored));
  by_key_[peer->config().public_key] = &wake(*peer);
}

void Peers::disconnect(Peer& peer, const LinkError& error) {
  for (const LinkId closed : peer.disconnect(error)) by_link_.erase(closed);
}

}  // namespace treekey
