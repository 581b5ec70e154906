#pragma once

#include <map>

#include "common/config/pair_state.hpp"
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

  /// These two pass over a key that another peer has.
  void give(const PublicKey& key, const std::string& peer) {
    if (key.exists()) peers_.emplace(key, peer);
  }
  void give_all(const PairState& state, const std::string& peer) {
    for (const PublicKey& key : keys_in(state)) give(key, peer);
  }
  void take_back_all(const PairState& state, const std::string& peer) {
    for (const PublicKey& key : keys_in(state)) {
      const auto entry = peers_.find(key);
      if (entry != peers_.end() && entry->second == peer) peers_.erase(entry);
    }
  }
  void forget_peers() { peers_.clear(); }

  OwnIdentity own;

 private:
  static std::array<PublicKey, 4> keys_in(const PairState& state) {
    const auto& open = state.open_invitation;
    return {state.key.in_use, state.key.configured, state.key.next.value_or(PublicKey()),
            open ? open->temporary_key : PublicKey()};
  }

  std::map<PublicKey, std::string> peers_;
};

}  // namespace treekey
