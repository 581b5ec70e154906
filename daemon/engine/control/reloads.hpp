#pragma once

#include "daemon/engine/control/access.hpp"
#include "daemon/engine/peer/peers.hpp"

namespace treekey {

/// Changes the configuration of the running daemon.
///
/// Reading the configuration looks up users, which can take many seconds. So the driver reads while
/// the engine goes on, and one read runs at a time.
class Reloads {
 public:
  /// What became of a request().
  struct Outcome {
    bool ended = false;
    std::optional<Error> failure;  ///< nothing has changed if this is set
  };

  Reloads(Io& io, Peers& peers, Access& access) : io_(io), peers_(peers), access_(access) {}

  /// A read that has begun may have missed the change that this request is for. So all the requests
  /// that come during a read share the next one.
  std::shared_ptr<const Outcome> request();
  /// The driver's read has ended in one of these two ways.
  void apply(LiveConfig config);
  void refuse(const Error& error);

  /// Drops a peer and wipes its keys, whatever the configuration says, until the next reload.
  void cut_off(const std::string& peer);
  /// See Peers::suspend(). A read that has begun already does not end the suspension.
  void suspend(const std::string& peer);

  /// Goes up whenever a read ends or a peer is cut off.
  [[nodiscard]] std::uint64_t changes() const { return changes_; }
  /// Adds the reloads that have failed.
  void report(v1::StatusReply& status) const;

 private:
  void end_read(std::optional<Error> failure);

  Io& io_;
  Peers& peers_;
  Access& access_;
  std::shared_ptr<Outcome> reading_;
  std::shared_ptr<Outcome> queued_;
  std::set<std::string> cut_off_while_reading_;
  std::set<std::string> suspended_while_reading_;
  std::uint64_t changes_ = 0;
  std::uint64_t failures_ = 0;
  std::string latest_error_;  // empty if the latest reload succeeded
};

}  // namespace treekey
