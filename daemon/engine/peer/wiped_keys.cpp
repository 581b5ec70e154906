#include "daemon/engine/peer/wiped_keys.hpp"

#include "daemon/store/key_ring.hpp"

namespace treekey {

void WipedKeys::add(const std::string& peer, const KeyRecord& key) {
  if (key.state == KeyState::pooled || key.state == KeyState::held) return;  // no client has its ID
  OfPeer& wiped = peers_[peer];
  if (wiped.labels.size() == 2 * KeyRing::max_unclaimed) return;
  wiped.labels[key.id] =
      key.state == KeyState::rotating ? std::nullopt : std::optional(key.use.label());
  wiped.last_expiry = std::max(wiped.last_expiry, key.expires);
}

void WipedKeys::expire(Time now) {
  std::erase_if(peers_, [&](const auto& entry) { return entry.second.last_expiry <= now; });
}

void WipedKeys::check(const std::string& peer, const KeyId& id, const std::string& label) const {
  const auto wiped = peers_.find(peer);
  if (wiped == peers_.end()) return;
  const auto key = wiped->second.labels.find(id);
  if (key == wiped->second.labels.end() || key->second.value_or(label) != label) return;
  fail(
      ErrorCode::unknown_key,
      "there is no key {} from {} any more: a change of configuration wiped it; get a new key "
      "from the peer, and next time change credentials with \"treekey identity\" or \"treekey peer "
      "renew-psk\", which wipe nothing",
      to_string(id), peer);
}

}  // namespace treekey
