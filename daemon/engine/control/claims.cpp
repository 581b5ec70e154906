#include "daemon/engine/control/claims.hpp"

namespace treekey {

Claims::Ticket::~Ticket() { claims_.close_ticket(name_); }

const KeyRecord& Claims::Ticket::key(std::size_t index, Peer& peer, Time now) const {
  assert(peer.config().name == name_.first);
  return peer.ring().claimed(ids_.at(index), name_.second, now);
}

void Claims::Ticket::mark_delivered() {
  std::set<KeyId>& undelivered = claims_.open_.at(name_).undelivered;
  for (const KeyId& id : ids_) undelivered.erase(id);
}

std::unique_ptr<Claims::Ticket> Claims::begin(
    Peer& peer, std::vector<KeyId> ids, const std::string& label, const ClaimToken& token, Time now,
    const std::function<bool(const std::string&)>& visible) {
  release_abandoned();  // this claim may be for the same keys
  const std::vector<KeyId> newly_claimed = peer.ring().claim(ids, label, token, now, visible);

  Name name(peer.config().name, token);
  OpenClaim& claim = open_[name];
  ++claim.tickets;
  // A key that the token had claimed before may have been delivered then, so it is not added.
  claim.undelivered.insert(newly_claimed.begin(), newly_claimed.end());
  // A later release for the abandoned request must not take the keys from this request.
  if (const auto earlier = abandoned_.extract(name)) {
    claim.undelivered.insert(earlier.mapped().begin(), earlier.mapped().end());
  }
  return std::unique_ptr<Ticket>(new Ticket(*this, std::move(name), std::move(ids)));
}

void Claims::settle(Peer& peer, std::span<const KeyId> ids, const ClaimToken& token,
                    bool delivered) {
  delivered ? peer.ring().acknowledge(ids, token) : peer.ring().release(ids, token);
}

void Claims::release_abandoned() {
  for (const auto& [name, ids] : abandoned_) {
    if (Peer* peer = peers_.with_name(name.first)) peer->ring().release(ids, name.second);
  }
}

void Claims::forget_abandoned() { abandoned_.clear(); }

void Claims::close_ticket(const Name& name) {
  const auto claim = open_.find(name);
  assert(claim != open_.end() && claim->second.tickets > 0 && !abandoned_.contains(name));
  if (--claim->second.tickets > 0) return;
  const std::set<KeyId>& undelivered = claim->second.undelivered;
  if (!undelivered.empty()) abandoned_[name].assign(undelivered.begin(), undelivered.end());
  open_.erase(claim);
}

}  // namespace treekey
