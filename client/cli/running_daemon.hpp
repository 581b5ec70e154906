#pragma once

#include "client/cli/plan.hpp"
#include "common/config/config.hpp"
#include "proto/control.pb.h"
#include "treekey/client.hpp"

namespace treekey::cli {

/// While a command plans with no lock, as in a dry run, it must not make the daemon do anything.
enum class DaemonUse { ask_only, command };

/// The daemon, if one runs, whose configuration a command changes.
class RunningDaemon {
 public:
  /// Make it before taking the ConfigLock.
  RunningDaemon(ClientOptions options, const Path& config_file, DaemonUse use);
  /// The daemon that `options` lead to, for questions alone.
  explicit RunningDaemon(ClientOptions options) : options_(std::move(options)) {}

  [[nodiscard]] bool is_running() const;
  /// Whether the last command was killed, perhaps between its change and its reload.
  [[nodiscard]] bool follows_killed_command() const { return follows_killed_command_; }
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
  /// Empty if this user cannot find or read it. Throws if it is broken.
  [[nodiscard]] std::optional<Config> read_its_config() const;

  // These four throw if no daemon runs. Unlike a request, they put no denial in the daemon's log.
  [[nodiscard]] bool grants(Operation operation, const std::string& peer = "") const;
  void check_grants(Operation operation, const std::string& peer = "") const;
  /// Whether this user is root or the daemon's own.
  [[nodiscard]] bool obeys_this_user() const;
  /// Throws what a reload would, as far as a client can tell. It leaves out the secrets of
  /// `changed_peer`, which a plan is about to replace.
  void check_reload(const std::string& changed_peer = "") const;

  /// Has the daemon reload, and tells the user the result after `done`. It fails if the reload
  /// does. This object must outlast the step.
  [[nodiscard]] Step reload_step(const std::string& done,
                                 const std::string& changed_peer = "") const;
  /// The same, after a change by which the peer's old credentials must stop working. If the reload
  /// fails, the daemon is told to drop that peer all the same.
  [[nodiscard]] Step revoking_reload_step(const std::string& peer, const std::string& done) const;
  /// The same again, but it succeeds once the peer is dropped, which is all that a removal asks.
  [[nodiscard]] Step removing_reload_step(const std::string& peer, const std::string& done) const;

  /// Throws if the reload fails. It tells the user nothing.
  void reload_if_running() const;
  /// Has the daemon reload, if one runs, ahead of a `step` that must not start if that fails.
  /// With DaemonUse::ask_only, it checks that reload.
  void reload_before(std::string_view step) const;
  /// Has the daemon drop a peer and wipe its keys. False if none runs, if it refuses this user, and
  /// with DaemonUse::ask_only.
  [[nodiscard]] bool try_cut_off(const std::string& peer) const;
  /// Has the daemon leave a peer's state file alone until it reloads. False if none runs, or if it
  /// refuses this user.
  [[nodiscard]] bool try_suspend(const std::string& peer) const;

 private:
  /// False in a dry run on a host that has no configuration yet.
  [[nodiscard]] bool can_be_found() const;
  /// Reloads and tells the user, or returns the failure.
  [[nodiscard]] std::optional<Error> try_reload(std::string_view done) const;
  /// Returns the failure of the reload if the peer was cut off, and throws it otherwise.
  [[nodiscard]] std::optional<Error> reload_or_cut_off(const std::string& peer,
                                                       std::string_view done) const;

  ClientOptions options_;
  DaemonUse use_ = DaemonUse::ask_only;
  bool follows_killed_command_ = false;
};

}  // namespace treekey::cli
