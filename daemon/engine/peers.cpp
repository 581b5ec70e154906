#include "daemon/engine/peers.hpp"

#include "common/crypto/fields.hpp"
#include "common/util/text.hpp"

namespace treekey {
namespace {

/// A refused caller retries every few seconds, so an older refusal explains nothing.
constexpr Duration stranger_relevance = std::chrono::seconds(30);

}  // namespace

Peers::Peers(Io& io, Random& random, Store& store, const PublicKey& own_key, PeerConfigs configs)
    : io_(io), random_(random), store_(store), own_key_(own_key) {
  load(std::move(configs));
}

void Peers::reconfigure(PeerConfigs configs) {
  touched_.clear();
  std::erase_if(peers_, [&](const auto& entry) {
    Peer& peer = *entry.second;
    const auto kept = configs.find(entry.first);
    if (kept != configs.end() && fingerprint(kept->second) == peer.ring().record().fingerprint) {
      touch(peer).reconfigure(std::move(configs.extract(kept).mapped()));
      return false;
    }
    log::say(log::Level::info, "{}: removed or changed, so its keys are wiped", entry.first);
    disconnect(peer, {"the configuration has changed"});
    peer.ring().wipe();
    by_key_.erase(peer.config().public_key);
    return true;
  });
  for (auto& [name, peer] : configs) add(std::move(peer), std::nullopt);
  reserve_shares();
}

void Peers::restore(const Trouble& trouble) {
  PeerConfigs configs;
  for (const auto& [name, peer] : peers_) {
    disconnect(*peer, trouble);
    configs.emplace(name, peer->take_config());
  }
  store_.roll_back();
  touched_.clear();
  by_key_.clear();
  const auto before = std::exchange(peers_, {});
  load(std::move(configs));
  for (const auto& [name, peer] : peers_) peer->succeed(*before.at(name), trouble);
  touched_.clear();  // or they would dial, and write, at once
}

Peer& Peers::named(const std::string& name, const Filter& visible) {
  if (const auto peer = peers_.find(name); peer != peers_.end()) return *peer->second;
  std::vector<std::string_view> names;
  Peer* last = nullptr;
  for (const auto& [known, peer] : peers_) {
    if (!visible(known)) continue;
    names.emplace_back(known);
    last = peer.get();
  }
  if (name.empty()) {
    if (last == nullptr) {
      fail(ErrorCode::unknown_peer, R"(there are no peers; add one with "treekey peer add")");
    }
    if (names.size() == 1) return *last;
    reject(R"(there are {} peers; name one from "treekey status")", names.size());
  }
  const std::string_view near = closest(name, names);
  fail(ErrorCode::unknown_peer, "there is no peer {}; {}", quote(name),
       near.empty() ? R"("treekey status" lists them)" : fmt::format("did you mean {}?", near));
}

Peer* Peers::with_key(const PublicKey& key) const {
  const auto peer = by_key_.find(key);
  return peer != by_key_.end() ? peer->second : nullptr;
}

Peer* Peers::with_link(LinkId link) const {
  const auto peer = by_link_.find(link);
  return peer != by_link_.end() ? peer->second : nullptr;
}

Peer& Peers::touch(Peer& peer) {
  if (touched_.empty() || touched_.back() != &peer) touched_.push_back(&peer);
  return peer;
}

void Peers::advance() {
  for (Peer* peer : touched_) peer->advance();
}

void Peers::flush() {
  for (Peer* peer : touched_) {
    for (const LinkId closed : peer->flush()) by_link_.erase(closed);
  }
  touched_.clear();
}

void Peers::note_stranger(std::string text) {
  stranger_ = std::move(text);
  stranger_seen_ = io_.now();
}

v1::PeerReport Peers::report(const Peer& peer) const {
  v1::PeerReport report = peer.report();
  if (!peer.up() && report.state() != "failed" && !stranger_.empty() &&
      stranger_seen_ >= std::max(peer.down_since(), io_.now() - stranger_relevance)) {
    const std::string& own = report.last_error();
    report.set_last_error(own.empty() ? stranger_ : fmt::format("{}; also, {}", own, stranger_));
  }
  return report;
}

Digest Peers::fingerprint(const PeerConfig& config) const {
  return sha256(Fields("treekey/1 peer", own_key_.bytes, config.public_key.bytes,
                       config.psk.bytes(), config.require_post_quantum)
                    .bytes());
}

void Peers::load(PeerConfigs configs) {
  for (auto& [name, stored] : store_.load()) {
    const auto config = configs.find(name);
    if (config != configs.end() && fingerprint(config->second) == stored.record.fingerprint) {
      add(std::move(configs.extract(config).mapped()), std::move(stored));
    } else {
      KeyRing(store_, std::move(stored)).wipe();
    }
  }
  for (auto& [name, config] : configs) add(std::move(config), std::nullopt);
  reserve_shares();
}

void Peers::reserve_shares() {
  std::size_t total = 0;
  for (const auto& [name, peer] : peers_) {
    total += peer->ring().set_share({peer->config().link.rotate, peer->config().link.keep});
  }
  store_.reserve(static_cast<std::int64_t>(total));
}

void Peers::add(PeerConfig config, std::optional<StoredPeer> stored) {
  if (!stored) {
    stored = {.record = {.name = config.name, .fingerprint = fingerprint(config)}};
    random_.fill_secret(stored->record.store_id);
    store_.put(stored->record);
  }
  const Role role = own_key_ < config.public_key ? Role::leader : Role::follower;
  std::unique_ptr<Peer>& peer = peers_[config.name];
  peer = std::make_unique<Peer>(io_, random_, store_, std::move(config), role, std::move(*stored));
  by_key_[peer->config().public_key] = &touch(*peer);
}

void Peers::disconnect(Peer& peer, const Trouble& trouble) {
  for (const LinkId closed : peer.disconnect(trouble)) by_link_.erase(closed);
}

}  // namespace treekey
