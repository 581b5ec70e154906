#pragma once

#include <map>

#include "daemon/engine/peer.hpp"

namespace treekey {

/// The configured peers, kept in step with the configuration and the store.
class Peers {
 public:
  /// Wipes the stored keys of every peer that is no longer configured as it was.
  Peers(Io& io, Random& random, Store& store, const PublicKey& own_key, PeerConfigs configs);

  /// Peers whose entry is unchanged keep their links.
  void reconfigure(PeerConfigs configs);
  /// After a failed commit: drops every link and returns to what the store holds.
  void restore(const Trouble& trouble);

  using Filter = std::function<bool(const std::string& name)>;
  /// An empty name stands for the only `visible` peer. Throws if there is no such peer, with no
  /// word of those that are not visible.
  Peer& named(const std::string& name, const Filter& visible);
  [[nodiscard]] Peer* with_key(const PublicKey& key) const;
  [[nodiscard]] Peer* with_link(LinkId link) const;
  [[nodiscard]] const std::map<std::string, std::unique_ptr<Peer>>& all() const { return peers_; }
  [[nodiscard]] const PublicKey& own_key() const { return own_key_; }

  void attach(LinkId link, Peer& peer) { by_link_[link] = &peer; }
  /// Marks a peer as having had an event, for the next advance() and flush().
  Peer& touch(Peer& peer);
  void advance();
  void flush();

  /// A handshake that failed on an identity belongs to no peer, but may be why one is down.
  void note_stranger(std::string text);
  [[nodiscard]] v1::PeerReport report(const Peer& peer) const;

 private:
  [[nodiscard]] Digest fingerprint(const PeerConfig& config) const;
  void load(PeerConfigs configs);
  void reserve_shares();
  void add(PeerConfig config, std::optional<StoredPeer> stored);
  void disconnect(Peer& peer, const Trouble& trouble);

  Io& io_;
  Random& random_;
  Store& store_;
  PublicKey own_key_;
  std::map<std::string, std::unique_ptr<Peer>> peers_;
  std::map<PublicKey, Peer*> by_key_;
  std::map<LinkId, Peer*> by_link_;
  std::vector<Peer*> touched_;
  std::string stranger_;
  Time stranger_seen_;
};

}  // namespace treekey
