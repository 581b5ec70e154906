#pragma once

#include <variant>

#include "daemon/engine/access.hpp"
#include "daemon/engine/peers.hpp"

namespace treekey {

/// Throws, having changed nothing, if the configuration is broken.
void reload_config(Io& io, Peers& peers, Access& access);

/// One client of the control socket: reads its requests, and answers each when it can.
class Session {
 public:
  Session(Io& io, Peers& peers, Access& access, Caller caller)
      : io_(io), peers_(peers), access_(access), caller_(std::move(caller)) {}

  void receive(ByteView bytes);
  /// The client has taken all that was sent, so a long reply may go on.
  void drained() { unread_ = 0; }
  /// Answers as much of the waiting request as has become possible.
  void advance();
  /// Replaces whatever was about to be sent with a failure.
  void abort(const Error& error);

  /// The frames to send. Nothing may leave before the store has committed.
  WipedVector<std::uint8_t> take_output();
  [[nodiscard]] bool waiting() const { return !std::holds_alternative<Idle>(task_); }
  /// The client broke the protocol, and is to be closed after the output.
  [[nodiscard]] bool broken() const { return broken_; }
  [[nodiscard]] uid_t user() const { return caller_.user; }

 private:
  struct Idle {};
  struct Get {
    KeyUse use;
  };
  struct Watch {
    KeyUse use;
    std::string known_id;
  };
  struct Rotate {
    std::uint64_t beyond_sequence;
  };
  struct Make {
    std::shared_ptr<Order> order;
  };
  struct Claim {
    std::vector<KeyId> ids;
    ClaimToken token;
    std::size_t sent = 0;
  };

  void begin(const v1::Request& request);
  void begin_for_peer(const v1::Request& request, Peer& peer);
  void gather_ids(const v1::Request& request);
  void get_by_id(const v1::GetRequest& request, Peer& peer);
  void reload();
  void send_access(const v1::AccessRequest& request);
  void send_status(const std::string& only);
  /// Whether the request would be granted for that peer.
  [[nodiscard]] bool may_see(const std::string& peer) const;
  Peer& find_peer(const std::string& name);

  /// Each returns whether the task is complete.
  bool resume(Idle& task, Peer& peer);
  bool resume(Get& task, Peer& peer);
  bool resume(Watch& task, Peer& peer);
  bool resume(Rotate& task, Peer& peer);
  bool resume(Make& task, Peer& peer);
  bool resume(Claim& task, Peer& peer);

  bool keep_waiting(const Peer& peer);
  void add_key(KeyReply& reply, const KeyRecord& key, const KeyUse& use) const;
  void send_key(const KeyRecord* key, const KeyUse& use, Peer& peer);
  void send(v1::Reply& reply, bool more = false);
  void send_failure(const Error& error);

  Io& io_;
  Peers& peers_;
  Access& access_;
  Caller caller_;
  FrameReader reader_;
  WipedVector<std::uint8_t> output_;
  std::size_t unread_ = 0;  // bytes sent since the client last took them all
  bool broken_ = false;

  std::vector<KeyId> ids_;  // of a request that spans frames
  std::variant<Idle, Get, Watch, Rotate, Make, Claim> task_;
  Need need_;
  std::string peer_name_;
  StoreId peer_store_id_{};
  Duration timeout_{};
  Time deadline_;
};

}  // namespace treekey
