#pragma once

#include "common/config/config.hpp"
#include "proto/control.pb.h"
#include "treekey/client.hpp"

namespace treekey::cli {

/// The daemon, if one runs, whose configuration a command changes.
class RunningDaemon {
 public:
  RunningDaemon(ClientOptions options, const Path& config_file);

  /// This host's public key, from the identity's file or else from the daemon. It is empty if
  /// neither will tell this user.
  [[nodiscard]] std::optional<PublicKey> own_key(const Config& config) const;

  /// Of every peer, or of the named one. Empty if no daemon runs.
  [[nodiscard]] std::optional<v1::StatusReply> status(const std::string& peer = "") const;
  /// The state of the peer's WireGuard tunnel. Empty for none, or if the daemon does not say at
  /// once.
  [[nodiscard]] std::string tunnel_state(const std::string& peer) const;
  /// The command that starts a daemon for this configuration.
  [[nodiscard]] std::string start_command() const;

  /// Throws if the reload fails. It tells the user nothing.
  void reload_if_running() const;
  /// Has the daemon reload, if one runs, ahead of a `step` that must not start if that fails.
  void reload_before(std::string_view step) const;
  /// Has the daemon reload, and tells the user the result after `done`. Throws if the reload fails.
  void reload(std::string_view done) const;
  /// The same, after a change by which the peer's old credentials must stop working. If the reload
  /// fails, the daemon is told to drop that peer all the same. If it has, this throws CutOff.
  void reload_or_cut_off(const std::string& peer, std::string_view done) const;
  /// Has the daemon drop a peer and wipe its keys. False if none runs, or it refuses this user.
  [[nodiscard]] bool try_cut_off(const std::string& peer) const;
  /// Has the daemon leave a peer's state file alone until it reloads. False in the same cases.
  [[nodiscard]] bool try_suspend(const std::string& peer) const;

 private:
  /// Like reload(), but returns the failure.
  [[nodiscard]] std::optional<Error> try_reload(std::string_view done) const;

  ClientOptions options_;
};

/// The reload failed, but the daemon has dropped the peer and wiped its keys.
struct CutOff : Error {
  using Error::Error;
};

}  // namespace treekey::cli
