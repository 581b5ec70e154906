#include "daemon/engine/link/changes.hpp"

#include <algorithm>
#include <cassert>

namespace treekey {
namespace {

void check_mac(const Digest& expected, const std::string& received, std::string_view message) {
  if (equal_in_constant_time(expected, as_bytes(received))) return;
  throw ProtocolError("malformed message: the MAC of {} is wrong", message);
}

std::optional<PublicKey> announced_key(const v1::Announce& announce) {
  if (announce.public_key().empty() && announce.signature().empty()) return std::nullopt;
  PublicKey key;
  if (announce.public_key().size() == key.bytes.size()) {
    std::ranges::copy(as_bytes(announce.public_key()), key.bytes.begin());
  }
  if (!key.exists() || announce.signature().size() != sizeof(Signature)) {
    throw ProtocolError("malformed message: Announce has a bad public key or signature");
  }
  return key;
}

}  // namespace

Changes::Changes(const LinkKeys& keys, Role role, const Ends& ends, Outbox& outbox)
    : keys_(keys),
      role_(role),
      ends_(ends),
      outbox_(outbox),
      peer_is_up_to_date_(!ends.peer_holds_next_key) {}

void Changes::announce(const Identity* next) {
  const std::optional<PublicKey> key =
      next != nullptr ? std::optional(next->public_key()) : std::nullopt;
  if (unanswered_announce_ || (peer_is_up_to_date_ && key == announced_)) return;
  announced_ = key;
  const Announcement announcement{ends_.own.key, key, ends_.peer.key};
  v1::PeerMessage message;
  v1::Announce& announce = *message.mutable_announce();
  if (next != nullptr) {
    announce.mutable_public_key()->assign(as_chars(next->public_key().bytes));
    announce.mutable_signature()->assign(
        as_chars(next->sign(as_bytes(announcement.signed_text(ends_.channel)))));
  }
  unanswered_announce_ = keys_.announce_mac(role_, announcements_sent_++, announcement,
                                            as_bytes(announce.signature()));
  announce.mutable_mac()->assign(as_chars(*unanswered_announce_));
  outbox_.send(message);
}

void Changes::ask_for_new_psk() {
  if (std::exchange(renewal_sent_, true)) return;
  unanswered_renewal_ = renew_mac(role_);
  v1::PeerMessage message;
  message.mutable_renew_psk()->mutable_mac()->assign(as_chars(*unanswered_renewal_));
  outbox_.send(message);
}

void Changes::answer(ChangeResult result) {
  v1::PeerMessage message;
  v1::ChangeAnswer& answer = request_is_renewal_ ? *message.mutable_renew_psk_answer()
                                                 : *message.mutable_announce_answer();
  answer.set_result(result);
  answer.mutable_mac()->assign(
      as_chars(keys_.answer_mac(role_, request_to_answer_, static_cast<std::uint32_t>(result))));
  outbox_.send(message);
}

Psk Changes::next_psk() const {
  return keys_.next_psk(end_of(Role::leader).key, end_of(Role::follower).key);
}

LinkEvent Changes::on_message(const v1::PeerMessage& message) {
  if (message.has_announce()) return on_announce(message.announce());
  if (message.has_renew_psk()) return on_renew_psk(message.renew_psk());
  if (message.has_renew_psk_answer()) {
    return link_event::RenewalAnswered{
        check_answer(message.renew_psk_answer(), unanswered_renewal_)};
  }
  assert(message.has_announce_answer());
  const ChangeResult result = check_answer(message.announce_answer(), unanswered_announce_);
  peer_is_up_to_date_ = result == v1::ChangeAnswer::RESULT_STORED;
  return link_event::AnnounceAnswered{announced_, result};
}

link_event::Announced Changes::on_announce(const v1::Announce& announce) {
  const Announcement announcement{ends_.peer.key, announced_key(announce), ends_.own.key};
  const ByteView signature = as_bytes(announce.signature());
  const Digest mac =
      keys_.announce_mac(opposite(role_), announcements_received_++, announcement, signature);
  check_mac(mac, announce.mac(), "Announce");
  if (announcement.next && !announcement.next->has_signed(
                               as_bytes(announcement.signed_text(ends_.channel)), signature)) {
    throw ProtocolError("malformed message: the signature of Announce is wrong");
  }
  request_to_answer_ = mac;
  request_is_renewal_ = false;
  return {announcement.next};
}

link_event::RenewalRequested Changes::on_renew_psk(const v1::RenewPsk& request) {
  if (std::exchange(renewal_received_, true)) {
    throw ProtocolError("out-of-order message: a second RenewPsk on one link");
  }
  request_to_answer_ = renew_mac(opposite(role_));
  request_is_renewal_ = true;
  check_mac(request_to_answer_, request.mac(), "RenewPsk");
  return {};
}

ChangeResult Changes::check_answer(const v1::ChangeAnswer& answer,
                                   std::optional<Digest>& request) const {
  if (!request) throw ProtocolError("out-of-order message: an answer to no Announce or RenewPsk");
  check_mac(
      keys_.answer_mac(opposite(role_), *request, static_cast<std::uint32_t>(answer.result())),
      answer.mac(), "an answer");
  request.reset();
  return answer.result();
}

const LinkEnd& Changes::end_of(Role role) const { return role == role_ ? ends_.own : ends_.peer; }

Digest Changes::renew_mac(Role sender) const {
  return keys_.renew_mac(sender, end_of(Role::leader), end_of(Role::follower));
}

}  // namespace treekey
