#pragma once

#include <functional>
#include <map>
#include <set>

#include "daemon/engine/peer/peer.hpp"
#include "daemon/engine/peer/set_aside_pairs.hpp"
#include "daemon/engine/peer/wiped_keys.hpp"

namespace treekey {

/// The configured peers, kept in step with the configuration, the store and state_dir.
///
/// A daemon may have thousands of peers, so a flush visits only those that were woken: the peers
/// that have had an event, a client's request or an expired timer since the last flush.
class Peers {
 public:
  /// Wipes the stored keys of every peer whose credentials the configuration has revoked, and the
  /// keys and state of every peer that it lacks. But a peer that is missing may be in one of the
  /// `skipped` files, so if there are any, its keys are set aside and its state stays.
  Peers(Io& io, Random& random, Store& store, StateFiles& state_files, OwnIdentity own,
        PeerConfigs configs, std::vector<SkippedFile> skipped);

  /// `configs` is complete. Peers whose credentials are not revoked keep their keys, and so do
  /// those that were set aside. The peers in `cut_off` are left out, but keep their state, and
  /// those in `suspended` stay as they are. If `own` has another key than before, that must be the
  /// key of the next identity.
  void reconfigure(OwnIdentity own, PeerConfigs configs, const std::set<std::string>& cut_off,
                   const std::set<std::string>& suspended);
  /// Drops the peer of that name, if there is one, and wipes its keys. Its state stays.
  void remove(const std::string& name);
  /// Ends the links of the peer of that name, if there is one, and allows none until the next
  /// reconfigure(). So nothing writes its state file, which reconfigure() then reads again.
  void suspend(const std::string& name);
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
  [[nodiscard]] const OwnIdentity& own_identity() const { return identities_.own; }
  [[nodiscard]] const WipedKeys& wiped_keys() const { return wiped_keys_; }

  void attach(LinkId link, Peer& peer) { by_link_[link] = &peer; }
  /// Includes the peer in the next advance() and flush().
  Peer& wake(Peer& peer);
  [[nodiscard]] const std::vector<Peer*>& woken() const { return woken_; }
  void advance();
  void flush();

  [[nodiscard]] const std::vector<SkippedFile>& skipped_files() const { return skipped_files_; }
  /// Forgets what is left of pairs that have no Peer, once it has expired.
  void expire_leftovers(Time now);

 private:
  using Setups = std::map<std::string, PeerSetup>;

  /// Adds each peer's credentials: those of the running peer, or else from its state file.
  Setups set_up(PeerConfigs configs, const std::set<std::string>& suspended);
  void delete_state_of_all_but(const PeerConfigs& configs);
  [[nodiscard]] bool was_skipped(const std::string& name) const;
  void add_all(Setups setups, StoredPairs stored);
  void assign_public_keys();
  void spread_identity_change(bool switched);
  void end_pair(Peer& peer);
  void wipe_keys(KeyRing& ring);
  void reserve_shares();
  StoredPair create_pair(const PeerSetup& setup);
  void add(PeerSetup setup, StoredPair stored);
  void disconnect(Peer& peer, const LinkError& error);

  Io& io_;
  Random& random_;
  Store& store_;
  StateFiles& state_files_;
  Identities identities_;
  std::map<std::string, std::unique_ptr<Peer>> peers_;
  std::map<LinkId, Peer*> by_link_;
  std::vector<Peer*> woken_;
  std::vector<SkippedFile> skipped_files_;
  SetAsidePairs set_aside_{store_};
  WipedKeys wiped_keys_;
};

}  // namespace treekey
