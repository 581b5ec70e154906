#pragma once

#include "client/wireguard/commands.hpp"
#include "client/wireguard/daemon_feed.hpp"
#include "client/wireguard/record_file.hpp"
#include "client/wireguard/trouble.hpp"
#include "client/wireguard/tunnel.hpp"

namespace treekey::wireguard {

/// Keeps all the tunnels of one interface in step with the daemon. It works in passes. Each reads
/// the interface once, has every Tunnel decide, and sets all the new keys together.
class Service {
 public:
  Service(const Options& options, const Interface& interface, RecordFile& file, Records& records);

  /// Returns after a signal, and leaves the keys in place.
  void run();

 private:
  using Statements = std::map<std::string, Statement>;  // by the treekey peer's name

  /// What the tunnels have decided in one pass.
  struct Decisions {
    std::vector<KeyChange> changes;
    std::vector<std::string> leaving;
    Statements statements;
  };

  struct Logged {
    v1::TunnelReport::State state = v1::TunnelReport::STATE_NONE;
    std::string reason;
    log::Limiter limiter;
  };

  void make_pass();
  InterfaceState read_interface();
  std::map<std::string, Tunnel::Facts> gather_facts(const InterfaceState& state) const;
  Decisions decide(const InterfaceState& state);
  void carry_out(Decisions& decisions, const InterfaceState& state);
  void save_records();
  void log_changes(const Statements& statements);
  [[nodiscard]] Time next_expiry() const;

  const Interface& interface_;
  RecordFile& file_;
  Records& records_;
  bool has_unsaved_records_ = true;  // so the first pass finds out whether the disk is writable
  bool has_tried_disk_ = false;      // in this pass
  DaemonFeed feed_;
  Surroundings around_;
  std::map<std::string, Tunnel> tunnels_;  // by the WireGuard peer's public key

  std::map<std::string, Logged> logged_;  // by the treekey peer's name
  Trouble daemon_trouble_{"the daemon is back"};
  Trouble interface_trouble_{"the interface is back"};
  Trouble record_trouble_{"the records are written again"};
  log::Limiter route_log_;
};

}  // namespace treekey::wireguard
