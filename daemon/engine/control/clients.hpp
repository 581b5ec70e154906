#pragma once

#include "daemon/engine/control/session.hpp"

namespace treekey {

/// The clients of the control socket, and the scheduling of their sessions.
///
/// A session that waits is filed under what it waits for, and runs again only when that happens.
/// So a request costs the same however many other clients are waiting.
class Clients {
 public:
  /// Once there are `shared_limit` clients, only a user with fewer than `guaranteed_per_user` gets
  /// in, and there are never more than twice `shared_limit`.
  static constexpr std::size_t guaranteed_per_user = 32;

  Clients(const Services& services, std::size_t shared_limit)
      : services_(services), shared_limit_(shared_limit) {}

  /// See the functions of the same names in Engine.
  void opened(ClientId id, const Caller& caller);
  void received(ClientId id, ByteView bytes);
  bool drained(ClientId id);
  void closed(ClientId id);

  /// Wakes the sessions that wait for something which this peer's latest events may have brought.
  void wake_waiting_for(Peer& peer);
  /// Runs the sessions that were woken, or whose deadline has passed.
  void advance();
  /// After a failed commit: fails every request that is not wholly answered.
  void abort_requests(const Error& error);
  /// Sends the replies. Call it only after the store has committed, or after abort_requests().
  void flush();
  /// Unless an event comes, advance() has no work before this.
  [[nodiscard]] Time next_deadline() const;

 private:
  using For = Session::Wait::For;

  struct Client {
    Client(const Services& services, const Caller& caller) : session(services, caller) {}
    Session session;
    Session::Wait filed_under;
  };

  [[nodiscard]] bool has_room_for(uid_t user) const;
  void refuse(ClientId id);
  void wake_all(For reason, const std::string& peer);
  void file(ClientId id, Client& client);
  void unfile(ClientId id, Client& client);

  const Services& services_;
  std::size_t shared_limit_;
  std::map<ClientId, Client> clients_;
  std::map<uid_t, std::size_t> clients_of_user_;  // by Caller::account()

  std::set<ClientId> woken_;     // the next advance() runs these
  std::set<ClientId> to_flush_;  // these have run, and may have output
  std::map<std::pair<For, std::string>, std::set<ClientId>> waiting_;  // by reason and peer
  std::set<std::pair<Time, ClientId>> deadlines_;
  std::uint64_t changes_seen_ = 0;  // see Reloads::changes()
  log::Limiter log_;
};

}  // namespace treekey
