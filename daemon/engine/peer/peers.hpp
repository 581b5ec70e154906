#pragma once

#include <functional>
#include <map>

#include "daemon/engine/peer/peer.hpp"

namespace treekey {

/// The configured peers, kept in step with the configuration and the store.
///
/// A daemon may have thousands of peers, so a flush visits only those that were woken: the peers
/// that have had an event, a client's request or an expired timer since the last flush.
class Peers {
 public:
  /// Wipes the stored keys of every peer that is no longer configured as it was.
  Peers(Io& io, Random& random, Store& store, const PublicKey& own_key, PeerConfigs configs);

  /// Peers whose credentials are unchanged keep their keys.
  void reconfigure(PeerConfigs configs);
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

  /// A handshake that failed on an identity belongs to no peer, but it may be why a peer is down.
  void note_stranger(std::string text);
  [[nodiscard]] v1::PeerReport report(const Peer& peer) const;

 private:
  [[nodiscard]] Digest credentials_of(const PeerConfig& config) const;
  [[nodiscard]] bool continues_pair(const PeerConfig& config, const PairRecord& pair) const;
  void load(PeerConfigs configs);
  void reserve_shares();
  StoredPair create_pair(const PeerConfig& config);
  void add(PeerConfig config, StoredPair stored);
  void add_as_new_pairs(PeerConfigs configs);
  void disconnect(Peer& peer, const LinkError& error);

  Io& io_;
  Random& random_;
  Store& store_;
  PublicKey own_key_;
  std::map<std::string, std::unique_ptr<Peer>> peers_;
  std::map<PublicKey, Peer*> by_key_;
  std::map<LinkId, Peer*> by_link_;
  std::vector<Peer*> woken_;
  std::string stranger_;
  Time stranger_seen_;
};

}  // namespace treekey
