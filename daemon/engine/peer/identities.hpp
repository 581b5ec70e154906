#pragma once

#include <map>

#include "daemon/engine/io.hpp"

namespace treekey {

/// Who has which public key: this host, or one of its peers. No key belongs to two of them.
class Identities {
 public:
  explicit Identities(OwnIdentity identity) : own(std::move(identity)) {}

  /// The peer's name, or null.
  [[nodiscard]] const std::string* peer_with(const PublicKey& key) const {
    const auto entry = peers_.find(key);
    return entry != peers_.end() ? &entry->second : nullptr;
  }
  [[nodiscard]] bool is_free_for(const std::string& peer, const PublicKey& key) const {
    const std::string* owner = peer_with(key);
    return key != own.key && key != own.next_key() && (owner == nullptr || *owner == peer);
  }

  /// Does nothing if another peer has the key.
  void give(const PublicKey& key, const std::string& peer) { peers_.emplace(key, peer); }
  void take_back(const PublicKey& key, const std::string& peer) {
    const auto entry = peers_.find(key);
    if (entry != peers_.end() && entry->second == peer) peers_.erase(entry);
  }
  void forget_peers() { peers_.clear(); }

  OwnIdentity own;

 private:
  std::map<PublicKey, std::string> peers_;
};

}  // namespace treekey
