#pragma once

#include "client/cli/peer_entries.hpp"
#include "client/cli/running_daemon.hpp"
#include "client/cli/state_access.hpp"

namespace treekey::cli {

/// Puts an invitation into a peer's table and its state file, for `invite` and `join`, and can put
/// back what was there. Hold the ConfigLock for every call but undo(), which takes it.
class InvitedEntry {
 public:
  /// `config` and `daemon` must outlast this. If the peer exists, this has the daemon reload, so
  /// that the peer's state file is up to date.
  InvitedEntry(Path config_file, const Config& config, std::string name,
               const RunningDaemon& daemon);

  /// The table that is there, or null for a new peer.
  [[nodiscard]] const PeerConfig* old_table() const { return old_table_; }
  /// Empty for a new peer, and if the state cannot be read.
  [[nodiscard]] const std::optional<PairState>& old_state() const { return old_state_; }
  /// Whether the peer that is there has a token of this host's, and has not joined.
  [[nodiscard]] bool is_open_invitation() const { return is_open() && !is_open_join(); }
  /// Whether this host has begun to join the peer that is there, and has not finished.
  [[nodiscard]] bool is_open_join() const {
    return old_state_ && old_state_->open_invitation && old_state_->open_invitation->is_on_joiner();
  }

  /// Adds the steps that give the peer this invitation in place of its credentials, change
  /// `settings`, and have the daemon reload. If any fails, the plan puts everything back and
  /// throws.
  void plan_write(Plan& plan, const PairState& state, const SettingChanges& settings);
  /// The same for an invitation that is there and open, whose state stays as it is.
  void plan_resume(Plan& plan, const SettingChanges& settings);
  /// Once such a plan has been applied: whether a daemon runs.
  [[nodiscard]] bool daemon_runs() const { return daemon_runs_; }

  /// Once such a plan has been applied: puts back what was there. Returns false, and changes
  /// nothing, if somebody has changed the peer's file since.
  [[nodiscard]] bool undo() const;
  /// Whether undo() removes the peer.
  [[nodiscard]] bool goes_on_undo() const { return is_new() || holds_only_the_join_; }
  /// Has the copies deleted of the PSKs that the invitation replaces. That rules out undo().
  void plan_deleting_replaced_psks(Plan& plan) const {
    plan_deleting_psks_unused_by(plan, new_text_);
  }
  /// Does the same at once, after the plan has been applied.
  void delete_replaced_psks() const;

 private:
  void plan_deleting_psks_unused_by(Plan& plan, const std::string& text) const;
  [[nodiscard]] bool is_new() const { return old_table_ == nullptr; }
  [[nodiscard]] bool is_open() const { return old_state_ && old_state_->open_invitation; }
  void prepare_text(const SettingChanges& changes);
  void stop_daemon_writing_state();
  void reload_and_check();
  void put_back_files() const;
  void remove_new_peers_folder() const;
  [[noreturn]] void give_up(const Error& cause) const;

  Path config_file_;
  const Config& config_;
  std::string name_;
  const RunningDaemon& daemon_;
  const PeerConfig* old_table_ = nullptr;
  std::optional<PairState> old_state_;

  Path file_;  // has the peer's table
  std::string new_text_;
  std::string old_text_;
  std::optional<StateText> old_state_text_;
  bool replaces_state_ = false;
  bool holds_only_the_join_ = false;  // nothing in the file is the operator's own
  bool made_peers_folder_ = false;
  bool daemon_runs_ = false;
};

}  // namespace treekey::cli
