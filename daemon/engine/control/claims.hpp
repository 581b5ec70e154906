#pragma once

#include "daemon/engine/peer/peers.hpp"

namespace treekey {

/// Owns every claim of one-time keys, from the request until the keys are erased or released.
/// Nothing else in the daemon claims, acknowledges or releases a key.
///
/// A long reply has several frames, and the control protocol forbids a client to use any key before
/// the last frame. So if a request ends before its last frame is wholly in the socket, the client
/// has discarded whatever it read, and the keys are released here. Once that frame is in the
/// socket, only the client knows whether the keys were delivered, and they wait for its acknowledge
/// or release. If it sends neither, they stay claimed until they expire, and are never given again.
class Claims {
 private:
  /// A client repeats a claim with the same token after it has lost its connection, so several
  /// requests can share one name.
  using Name = std::pair<std::string, ClaimToken>;

 public:
  /// One request's hold on its keys. Destroying it without mark_delivered() abandons the claim.
  class Ticket {
   public:
    Ticket(const Ticket&) = delete;
    Ticket& operator=(const Ticket&) = delete;
    ~Ticket();

    [[nodiscard]] std::size_t size() const { return ids_.size(); }
    /// Throws if the key has expired or was wiped since the claim began.
    [[nodiscard]] const KeyRecord& key(std::size_t index, Peer& peer, Time now) const;
    /// The last frame of the reply is in the socket.
    void mark_delivered();

   private:
    friend class Claims;
    Ticket(Claims& claims, Name name, std::vector<KeyId> ids)
        : claims_(claims), name_(std::move(name)), ids_(std::move(ids)) {}

    Claims& claims_;
    Name name_;
    std::vector<KeyId> ids_;
  };

  explicit Claims(Peers& peers) : peers_(peers) {}

  /// Claims all the keys, or throws and claims none. See KeyRing::claim() for `visible`.
  std::unique_ptr<Ticket> begin(Peer& peer, std::vector<KeyId> ids, const std::string& label,
                                const ClaimToken& token, Time now,
                                const std::function<bool(const std::string& label)>& visible);
  /// The client says whether it has delivered the keys. They are erased if so, and otherwise
  /// released.
  void settle(Peer& peer, std::span<const KeyId> ids, const ClaimToken& token, bool delivered);

  /// Releases the keys of abandoned claims. If the store's next commit fails, that is undone, so
  /// the claims are remembered until forget_abandoned() says that it has succeeded.
  void release_abandoned();
  void forget_abandoned();

 private:
  struct OpenClaim {
    std::size_t tickets = 0;
    std::set<KeyId> undelivered;  // claimed by these requests, and in no complete reply
  };

  void close_ticket(const Name& name);

  Peers& peers_;
  std::map<Name, OpenClaim> open_;
  std::map<Name, std::vector<KeyId>> abandoned_;  // with the keys to release
};

}  // namespace treekey
