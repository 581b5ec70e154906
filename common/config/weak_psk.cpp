#include "common/config/weak_psk.hpp"

namespace treekey {

WeakPskCheck::WeakPskCheck(const Config& config) {
  if (config.identity) add_public_key(config.identity->public_key(), "this host");
  if (config.next_identity) add_public_key(config.next_identity->public_key(), "this host");
  for (const auto& [name, peer] : config.peers) {
    if (peer.public_key.exists()) add_public_key(peer.public_key, name);
    if (peer.next_public_key) add_public_key(*peer.next_public_key, name);
  }
}

void WeakPskCheck::add_public_key(const PublicKey& key, std::string owner) {
  owners_.emplace(sha256(key.bytes), std::move(owner));
}

std::optional<std::string> WeakPskCheck::weakness_of(const Psk& psk) const {
  if (!psk.exists()) return std::nullopt;
  const ByteView bytes = psk.bytes();
  if (equal_in_constant_time(bytes.first(bytes.size() - 1), bytes.subspan(1))) {
    return bytes.front() == 0 ? "all zeros" : "one byte repeated";
  }
  const auto owner = owners_.find(sha256(bytes));
  if (owner == owners_.end()) return std::nullopt;
  return "the public key of " + owner->second;
}

}  // namespace treekey
