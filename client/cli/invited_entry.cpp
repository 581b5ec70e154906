#include "client/cli/invited_entry.hpp"

#include <unistd.h>

#include <memory>
#include <tuple>

#include "client/cli/config_lock.hpp"
#include "client/cli/output.hpp"
#include "client/cli/peer_psks.hpp"
#include "client/cli/peer_text.hpp"
#include "client/cli/setup.hpp"
#include "common/config/state_folder.hpp"
#include "common/config/state_format.hpp"
#include "common/util/file_changes.hpp"
#include "common/util/text.hpp"

namespace treekey::cli {
namespace {

std::string content_of(const Path& file) {
  return std::string(as_chars(read_file(file, TomlTable::max_file_size).bytes));
}

[[noreturn]] void refuse_without_state_dir(const Error& cause) {
  fail(ErrorCode::failed, "nothing was changed, since an invitation needs state_dir: {}",
       cause.what());
}

}  // namespace

InvitedEntry::InvitedEntry(Path config_file, const Config& config, std::string name,
                           const RunningDaemon& daemon)
    : config_file_(std::move(config_file)),
      config_(config),
      name_(std::move(name)),
      daemon_(daemon),
      file_(config_file_.parent_path() / PeerFiles(name_).entry) {
  const auto old = config.peers.find(name_);
  if (old == config.peers.end()) return;
  old_table_ = &old->second;
  file_ = file_defining(name_, config_file_).value_or(config_file_);
  old_text_ = content_of(file_);
  daemon_.reload_before("change of a peer");
  old_state_ = try_read_credentials(config, *old_table_);
}

// The table comes before the state, since a daemon deletes a state that no table names.
void InvitedEntry::plan_write(Plan& plan, const PairState& state, const SettingChanges& settings) {
  SettingChanges changes = settings;
  changes.emplace(changes.begin(), "invitation", quote(state.invitation));
  for (const char* credential : {"public_key", "next_public_key", "psk_file", "next_psk_file"}) {
    changes.emplace_back(credential, std::nullopt);
  }
  prepare_text(changes);
  check_daemon_could_read_secret(config_);
  const auto text = std::make_shared<const WipedVector<char>>(format_state(state));
  const Path& state_dir = config_.state_dir;
  plan_state_folder(plan, config_, config_file_, refuse_without_state_dir);
  plan.add(
      {.check = [this,
                 text] { foresee_state_write(config_.state_dir, name_, as_bytes(view(*text))); },
       .prepare =
           [this, text] {
             check_state_is_writable(config_.state_dir, name_, as_bytes(view(*text)));
           }},
      refuse_without_state_dir);
  made_peers_folder_ = !present(folder_of(file_));
  plan.make_folder(file_.parent_path(), 0755);
  if (is_new()) {
    plan.write(file_, as_bytes(new_text_), new_public_file);
  } else {
    plan.rewrite(file_, new_text_);
    plan.add({.prepare = [this] { stop_daemon_writing_state(); }});
    if (!is_open()) plan.wipes_keys_of(name_);
  }
  plan.add(
      {.description = "write " + StateFolder(state_dir).name_of(name_), .commit = [this, text] {
         replaces_state_ = true;
         write_state_text(config_.state_dir, name_, as_bytes(view(*text)));
       }});
  Step reload = daemon_.reload_step("", name_);
  reload.commit = [this] { reload_and_check(); };
  plan.add(std::move(reload));
  plan.undo_with([this](const Error& error) { give_up(error); });
}

void InvitedEntry::plan_resume(Plan& plan, const SettingChanges& settings) {
  prepare_text(settings);
  if (settings.empty()) new_text_ = old_text_;
  if (new_text_ != old_text_) {
    plan.rewrite(file_, new_text_);
    Step reload = daemon_.reload_step("", name_);
    reload.commit = [this] { daemon_.reload_if_running(); };
    plan.add(std::move(reload));
  }
  plan.add({.commit = [this] { daemon_runs_ = daemon_.status(name_).has_value(); }});
  const PeerConfig& old = *old_table_;
  holds_only_the_join_ = !old.addresses.empty() &&
                         file_.filename() == PeerFiles(name_).entry.filename() &&
                         old_text_ == new_entry_text(name_, {{"invitation", quote(old.invitation)},
                                                             {"address", as_toml(old.addresses)}});
  replaces_state_ = holds_only_the_join_;
}

void InvitedEntry::prepare_text(const SettingChanges& changes) {
  if (is_new()) {
    check_room_for_new_entry(name_, config_, config_file_);
    new_text_ = new_entry_text(name_, changes);
  } else {
    PeerText text(file_, name_);
    for (const auto& [setting, value] : changes) text.set(setting, value);
    new_text_ = text.whole();
  }
  check_daemon_would_accept({file_, new_text_}, config_, config_file_);
}

// The daemon writes the state of a peer that it runs, and could overwrite the new invitation.
void InvitedEntry::stop_daemon_writing_state() {
  if (daemon_.try_suspend(name_) && is_open()) {
    const std::optional<PairState> latest = try_read_credentials(config_, *old_table_);
    if (latest && !latest->open_invitation) {
      daemon_.reload_if_running();
      reject("nothing was changed, since the join with {} has just finished", name_);
    }
  }
  try {
    old_state_text_ = read_state_text(config_.state_dir, name_);
  } catch (const Error& error) {
    note(fmt::format("the old state of {} cannot be kept for a refusal: {}", name_, error.what()));
  }
}

void InvitedEntry::reload_and_check() {
  try {
    daemon_.reload_if_running();
  } catch (const Error& error) {
    fail(error.code(), "the daemon did not reload: {}; if treekey was upgraded, restart the daemon",
         error.what());
  }
  const std::optional<v1::StatusReply> status = daemon_.status(name_);
  if (status && !status->peers(0).joining() && status->peers(0).public_key().empty()) {
    fail(ErrorCode::failed, "the daemon cannot use the invitation of {}: {}", name_,
         status->peers(0).last_error());
  }
  daemon_runs_ = status.has_value();
}

void InvitedEntry::give_up(const Error& cause) const {
  try {
    put_back_files();
    remove_new_peers_folder();
  } catch (const Error& error) {
    fail(cause.code(), "{}; and what was there could not be put back: {}", cause.what(),
         error.what());
  }
  try {
    daemon_.reload_if_running();
  } catch (const Error&) {
    fail(cause.code(), "the files are as they were, since {}", cause.what());
  }
  fail(cause.code(), "nothing was changed, since {}", cause.what());
}

bool InvitedEntry::undo() const {
  {
    const ConfigLock lock(config_file_);
    if (!present(file_) || content_of(file_) != new_text_) return false;
    put_back_files();
    daemon_.reload_if_running();
  }
  const FolderLock lock(folder_of(config_file_));  // ConfigLock would put a file in peers.d
  remove_new_peers_folder();
  return true;
}

/// It stays if another peer has come into it.
void InvitedEntry::remove_new_peers_folder() const {
  if (made_peers_folder_) rmdir(file_.parent_path().c_str());
}

void InvitedEntry::put_back_files() const {
  if (replaces_state_) std::ignore = daemon_.try_suspend(name_);
  Plan plan;
  if (goes_on_undo()) {
    plan.remove(file_);
  } else if (content_of(file_) != old_text_) {
    plan.rewrite(file_, old_text_);
  }
  plan.apply();
  if (!replaces_state_) return;
  old_state_text_ ? write_state_text(config_.state_dir, name_, *old_state_text_)
                  : delete_state(config_.state_dir, name_);
}

void InvitedEntry::plan_deleting_psks_unused_by(Plan& plan, const std::string& text) const {
  if (is_new()) return;
  const PeerFiles files(name_);
  plan_deleting_unused_psks(
      plan, {files.psk, files.next_psk}, {file_, text}, config_file_, [this](const Error& error) {
        note(fmt::format("the old PSK of {} is left, to be deleted by hand: {}", name_,
                         error.what()));
      });
}

void InvitedEntry::delete_replaced_psks() const {
  if (!present(file_)) return;
  Plan plan;
  plan_deleting_psks_unused_by(plan, content_of(file_));  // it may have been edited meanwhile
  plan.apply();
}

}  // namespace treekey::cli
