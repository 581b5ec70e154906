#pragma once

#include <functional>
#include <map>

#include "daemon/engine/peer/peer.hpp"
#include "daemon/engine/peer/set_aside_pairs.hpp"

namespace treekey {

/// The configured peers, kept in step with the configuration and the store.
///
/// A daemon may have thousands of peers, so a flush visits only those that were woken: the peers
/// that have had an event, a client's request or an expired timer since the last flush.
class Peers {
 public:
  /// Wipes the stored keys of every peer that is no longer configured as it was. But a peer that is
  /// missing may be in one of the `skipped` files, so if there are any, its keys are set aside.
  Peers(Io& io, Random& random, Store& store, const PublicKey& own_key, PeerConfigs configs,
        std::vector<SkippedFile> skipped);

  /// `configs` is complete. Peers whose credentials are unchanged keep their keys, and so do those
  /// that were set aside.
  void reconfigure(PeerConfigs configs);
  /// Drops the peer of that name, if there is one, and wipes its keys.
  void remove(const std::string& name);
  /// After a failed commit: drops every link, and returns to what the store holds.
  void restore_from_store(const LinkError& error);

  using Filter = std::function<bool(const std::string& name)>;
  /// The peer that a client asks for. An empty name stands for the only `visible` peer. Throws if
  /// there is no such peer, with a message that mentions only visible peers.
  Peer& requested(const std::string& name, const Filter& visible);
  /// These three return null if there is no such peer.
  [[nodiscard]] Peer* with_name(const std::string& name) const;
  [[nodiscard]] Peer* with_key(const PublicKey& key) const;
  [[nodiscard]] Peer* with_link(LinkId link) const;
  [[nodiscard]] const std::map<std::string, std::unique_ptr<Peer>>& all() const { return peers_; }
  [[nodiscard]] const PublicKey& own_key() const { return own_key_; }

  void attach(LinkId link, Peer& peer) { by_link_[link] = &peer; }
  /// Includes the peer in the next advance() and flush().
  Peer& wake(Peer& peer);
  [[nodiscard]] const std::vector<Peer*>& woken() const { return woken_; }
  void advance();
  void flush();

  [[nodiscard]] const std::vector<SkippedFile>& skipped_files() const { return skipped_files_; }
  void expire_set_aside_keys(Time now) { set_aside_.expire(now); }

 private:
  [[nodiscard]] Digest credentials_of(const PeerConfig& config) const;
  [[nodiscard]] bool continues_pair(const PeerConfig& config, const PairRecord& pair) const;
  [[nodiscard]] bool was_skipped(const std::string& name) const;
  void add_all(PeerConfigs configs, StoredPairs stored);
  void end_pair(Peer& peer);
  void reserve_shares();
  StoredPair create_pair(const PeerConfig& config);
  void add(PeerConfig config, StoredPair stored);
  void disconnect(Peer& peer, const LinkError& error);

  Io& io_;
  Random& random_;
  Store& store_;
  PublicKey own_key_;
  std::map<std::string, std::unique_ptr<Peer>> peers_;
  std::map<PublicKey, Peer*> by_key_;
  std::map<LinkId, Peer*> by_link_;
  std::vector<Peer*> woken_;
  std::vector<SkippedFile> skipped_files_;
  SetAsidePairs set_aside_{store_};
};

}  // namespace treekey
