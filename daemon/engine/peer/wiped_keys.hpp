#pragma once

#include <map>

#include "daemon/store/records.hpp"

namespace treekey {

/// The IDs of keys that a client could still have fetched, had a change of configuration not wiped
/// them. A client that asks for one is told the cause. A peer's IDs stay until all their keys
/// would have expired.
class WipedKeys {
 public:
  void add(const std::string& peer, const KeyRecord& key);
  void expire(Time now);

  [[nodiscard]] bool has_any_of(const std::string& peer) const { return peers_.contains(peer); }
  /// Throws if the key was wiped. A one-time key counts only under its own `label`.
  void check(const std::string& peer, const KeyId& id, const std::string& label) const;

 private:
  struct OfPeer {
    std::map<KeyId, std::optional<std::string>> labels;  // none for a key that suits any label
    Time last_expiry;
  };

  std::map<std::string, OfPeer> peers_;
};

}  // namespace treekey
