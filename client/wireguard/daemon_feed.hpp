#pragma once

#include <map>
#include <set>

#include "client/lib/connection.hpp"
#include "client/wireguard/peer_view.hpp"

namespace treekey::wireguard {

/// The service's one connection to the daemon, across restarts of the daemon. It keeps a view of
/// every peer, and sends only the statements that have changed.
class DaemonFeed {
 public:
  /// The daemon allows one connection under each name. The service uses that of its interface.
  DaemonFeed(const ClientOptions& options, const std::string& name);

  /// Returns true as soon as the view has changed, and false at `until`. Throws if the daemon
  /// refuses the service from the start, or takes its grant away.
  bool wait(Time until);
  /// Replaces all that the service says, by the peers' names.
  void publish(const std::map<std::string, Statement>& statements);

  /// While the daemon is away, a peer keeps its key but has no link.
  [[nodiscard]] const std::map<std::string, PeerView>& peers() const { return peers_; }
  /// Whether the daemon has described every peer on the present connection.
  [[nodiscard]] bool is_complete() const { return is_complete_; }
  /// Whether that peer is gone for certain, or was since the last forget_changes().
  [[nodiscard]] bool is_removed(const std::string& name) const;
  void forget_changes();
  /// Why the daemon cannot be reached. Empty if it can.
  [[nodiscard]] const std::string& outage() const { return outage_; }

 private:
  bool exchange(Time until);
  void ask(Time until);
  bool take(const v1::WatchAllReply& reply);
  void lose_daemon(const Error& error);

  Connection connection_;
  v1::Request request_;
  std::optional<Time> reply_deadline_;  // while a request is unanswered
  bool has_answered_ = false;           // on any connection
  std::string outage_;

  std::map<std::string, PeerView> peers_;
  std::set<std::string> unconfirmed_;  // the peers that only an earlier connection has described
  std::set<std::string> removed_;
  bool is_complete_ = false;
  bool has_skipped_files_ = false;

  std::map<std::string, Statement> published_;  // on this connection, whether sent or not
  std::set<std::string> unsent_;
};

}  // namespace treekey::wireguard
