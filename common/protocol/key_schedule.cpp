#include "common/protocol/key_schedule.hpp"

#include <cassert>

#include "common/crypto/fields.hpp"
#include "common/util/encoding.hpp"
#include "common/util/fail.hpp"

namespace treekey {
namespace {

Secret extract(std::string_view label, const Fields& input) {
  Secret key(Root::size);
  hkdf_extract(as_bytes(label), input.bytes(), key.writable().first<Root::size>());
  return key;
}

Secret expand_secret(const Secret& key, const Fields& info, std::size_t size) {
  Secret output(size);
  hkdf_expand(key.bytes(), info.bytes(), output.writable());
  return output;
}

template <typename Array>
Array expand(const Secret& key, const Fields& info) {
  Array output;
  hkdf_expand(key.bytes(), info.bytes(), output);
  return output;
}

ByteView bytes_or_none(const std::optional<Digest>& proof) {
  return proof ? ByteView(*proof) : ByteView();
}

ByteView bytes_or_none(const std::optional<PublicKey>& key) {
  return key ? ByteView(key->bytes) : ByteView();
}

}  // namespace

Digest channel_binding(ByteView tls_secret) {
  Digest channel;
  hkdf_extract(as_bytes("treekey/1 channel"), Fields(tls_secret).bytes(), channel);
  return channel;
}

std::string Announcement::signed_text(const Digest& channel) const {
  return std::string(as_chars(
      Fields("treekey/1 next identity", channel, sender.bytes, bytes_or_none(next), recipient.bytes)
          .bytes()));
}

KeyUse::KeyUse(std::string label, std::uint64_t bits)
    : label_(std::move(label)), bits_(static_cast<unsigned>(bits)) {
  if (label_.size() > max_label_size) {
    reject("the label has {} bytes; use at most {}", label_.size(), max_label_size);
  }
  if (bits < min_bits || bits > max_bits || bits % 8 != 0) {
    reject("a key cannot have {} bits; choose a multiple of 8 from {} to {}", bits, min_bits,
           max_bits);
  }
}

InvitationKeys::InvitationKeys(ByteView secret, const PublicKey& inviter) {
  const Secret key = extract("treekey/1 invitation", Fields(secret, inviter.bytes));
  id = to_hex(expand<std::array<std::uint8_t, id_size>>(key, Fields("treekey/1 invitation id")));
  identity = std::make_shared<const Identity>(
      expand_secret(key, Fields("treekey/1 invitation identity"), Identity::private_key_size));
  psk = Psk(expand_secret(key, Fields("treekey/1 invitation psk"), Psk::size));
}

LinkKeys::LinkKeys(ByteView tls_secret, ByteView psk)
    : link_key_(extract("treekey/1 link", Fields(tls_secret, psk))),
      tag_key_(expand_secret(link_key_, Fields("treekey/1 tag"), sizeof(Tag))) {}

Digest LinkKeys::proof(Role sender) const {
  return expand<Digest>(link_key_, Fields("treekey/1 proof", sender));
}

Tag LinkKeys::tag(Role sender, std::uint64_t agreement, std::uint64_t batches,
                  std::span<const std::int8_t> weights) const {
  return siphash(tag_key_.bytes(), Fields(sender, agreement, batches).bytes(),
                 {reinterpret_cast<const std::uint8_t*>(weights.data()), weights.size()});
}

Root LinkKeys::root(const Secret& equalized, const Settings& settings, std::uint64_t agreement,
                    KeyKind kind) const {
  return Root(extract("treekey/1 root",
                      Fields(link_key_.bytes(), equalized.bytes(), settings.k(), settings.l(),
                             settings.m(), settings.n(), settings.rule(), agreement, kind)));
}

Digest LinkKeys::announce_mac(Role sender, std::uint64_t count, const Announcement& announcement,
                              ByteView signature) const {
  return expand<Digest>(
      link_key_, Fields("treekey/1 announce", sender, count, announcement.sender.bytes,
                        bytes_or_none(announcement.next), announcement.recipient.bytes, signature));
}

Digest LinkKeys::renew_mac(Role sender, const LinkEnd& leader, const LinkEnd& follower) const {
  return expand<Digest>(
      link_key_, Fields("treekey/1 renew", sender, leader.key.bytes, follower.key.bytes,
                        bytes_or_none(leader.next_proof), bytes_or_none(follower.next_proof)));
}

Digest LinkKeys::answer_mac(Role sender, const Digest& request_mac, std::uint32_t result) const {
  return expand<Digest>(link_key_, Fields("treekey/1 answer", sender, request_mac, result));
}

Psk LinkKeys::next_psk(const PublicKey& leader, const PublicKey& follower) const {
  return Psk(expand_secret(link_key_, Fields("treekey/1 next psk", leader.bytes, follower.bytes),
                           Psk::size));
}

Psk LinkKeys::pair_psk(const PublicKey& inviter, const PublicKey& joiner) const {
  return Psk(expand_secret(link_key_, Fields("treekey/1 pair psk", inviter.bytes, joiner.bytes),
                           Psk::size));
}

Root::Root(Secret secret) : secret_(std::move(secret)) { assert(secret_.size() == size); }

KeyId Root::id() const {
  KeyId id{expand<decltype(KeyId::bytes)>(secret_, Fields("treekey/1 id"))};
  // Version 4 and the variant of RFC 9562, which every UUID parser accepts.
  id.bytes[6] = static_cast<std::uint8_t>((id.bytes[6] & 0x0f) | 0x40);
  id.bytes[8] = static_cast<std::uint8_t>((id.bytes[8] & 0x3f) | 0x80);
  return id;
}

Digest Root::confirmation(Role sender) const {
  return expand<Digest>(secret_, Fields("treekey/1 confirm", sender));
}

Secret Root::key(const KeyUse& use) const {
  return expand_secret(secret_, Fields("treekey/1 key", use.label(), use.bits()), use.bits() / 8);
}

}  // namespace treekey
