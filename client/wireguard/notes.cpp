#include "client/wireguard/notes.hpp"

#include "common/config/wireguard_key.hpp"
#include "common/crypto/fields.hpp"

namespace treekey::wireguard {
namespace {

constexpr int max_ends_in_note = 4;

std::string raw_key(const std::string& base64) {
  return std::string(as_chars(from_base64(base64).value().bytes()));
}

/// It covers the two keys in order, so an end cannot prove anything by echoing the other's proof.
std::string proof_of(const Digest& old_key_hash, const TunnelEnd& end) {
  Digest proof;
  const Fields info("treekey/1 wireguard old key", raw_key(end.sender_key),
                    raw_key(end.receiver_key));
  hkdf_expand(old_key_hash, info.bytes(), proof);
  return std::string(as_chars(proof));
}

}  // namespace

void TunnelEnd::prove_old_key(const Digest& old_key_hash) {
  old_key_proof = proof_of(old_key_hash, *this);
}

bool TunnelEnd::proves_old_key(const Digest& old_key_hash) const {
  return equal_in_constant_time(as_bytes(proof_of(old_key_hash, *this)), as_bytes(old_key_proof));
}

std::string encode_note(const std::vector<TunnelEnd>& ends) {
  v1::WireguardNote note;
  for (const TunnelEnd& end : ends) {
    if (note.ends_size() == max_ends_in_note) break;
    WireEnd& added = *note.add_ends();
    added.set_sender_key(raw_key(end.sender_key));
    added.set_receiver_key(raw_key(end.receiver_key));
    added.set_stage(end.stage);
    added.set_obstacle(end.obstacle);
    added.set_old_key_proof(end.old_key_proof);
  }
  return note.SerializeAsString();
}

std::vector<TunnelEnd> decode_note(const std::string& note) {
  std::vector<TunnelEnd> ends;
  v1::WireguardNote parsed;
  if (!parsed.ParseFromString(note)) return ends;
  for (const WireEnd& end : parsed.ends()) {
    if (end.sender_key().size() != wireguard_key_size ||
        end.receiver_key().size() != wireguard_key_size)
      continue;
    ends.push_back({to_base64(as_bytes(end.sender_key())), to_base64(as_bytes(end.receiver_key())),
                    end.stage(), end.obstacle(), end.old_key_proof()});
  }
  return ends;
}

}  // namespace treekey::wireguard
