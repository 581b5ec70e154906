#include "client/cli/invited_entry.hpp"

#include <unistd.h>

#include <tuple>

#include "client/cli/config_lock.hpp"
#include "client/cli/output.hpp"
#include "client/cli/peer_psks.hpp"
#include "client/cli/peer_text.hpp"
#include "client/cli/setup.hpp"
#include "common/config/state_format.hpp"
#include "common/util/text.hpp"

namespace treekey::cli {
namespace {

std::string content_of(const Path& file) {
  return std::string(as_chars(read_file(file, TomlTable::max_file_size).bytes));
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
bool InvitedEntry::write(const PairState& state, const SettingChanges& settings) {
  SettingChanges changes = settings;
  changes.emplace(changes.begin(), "invitation", quote(state.invitation));
  for (const char* credential : {"public_key", "next_public_key", "psk_file", "next_psk_file"}) {
    changes.emplace_back(credential, std::nullopt);
  }
  prepare_text(changes);
  check_daemon_could_read_secret(config_);
  const WipedVector<char> state_text = format_state(state);
  try {
    make_state_folder(config_, config_file_);
    check_state_is_writable(config_.state_dir, name_, as_bytes(view(state_text)));
  } catch (const Error& error) {
    fail(ErrorCode::failed, "nothing was changed, since an invitation needs state_dir: {}",
         error.what());
  }
  made_peers_folder_ = !present(folder_of(file_));
  if (made_peers_folder_) make_folder(file_.parent_path(), 0755);
  PendingFile table = is_new() ? PendingFile(file_, as_bytes(new_text_), new_public_file)
                               : prepare_rewrite(file_, new_text_);
  if (!is_new()) stop_daemon_writing_state();
  try {
    table.put_in_place();
    sync_folder_of(std::filesystem::canonical(file_));
    if (made_peers_folder_) sync_folder_of(folder_of(file_));
    replaces_state_ = true;
    write_state_text(config_.state_dir, name_, as_bytes(view(state_text)));
    return reload_and_check();
  } catch (const Error& error) {
    give_up(error);
  }
}

bool InvitedEntry::resume(const SettingChanges& settings) {
  prepare_text(settings);
  if (settings.empty()) new_text_ = old_text_;
  if (new_text_ != old_text_) {
    prepare_rewrite(file_, new_text_).put_in_place();
    daemon_.reload_if_running();
  }
  const PeerConfig& old = *old_table_;
  holds_only_the_join_ = !old.addresses.empty() &&
                         file_.filename() == PeerFiles(name_).entry.filename() &&
                         old_text_ == new_entry_text(name_, {{"invitation", quote(old.invitation)},
                                                             {"address", as_toml(old.addresses)}});
  replaces_state_ = holds_only_the_join_;
  return daemon_.status(name_).has_value();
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
  check_daemon_would_accept(new_text_, file_, config_, config_file_);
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

bool InvitedEntry::reload_and_check() const {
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
  return status.has_value();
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
  if (goes_on_undo()) {
    delete_file(file_);
  } else if (content_of(file_) != old_text_) {
    prepare_rewrite(file_, old_text_).put_in_place();
  }
  sync_folder_of(goes_on_undo() ? file_ : std::filesystem::canonical(file_));
  if (!replaces_state_) return;
  old_state_text_ ? write_state_text(config_.state_dir, name_, *old_state_text_)
                  : delete_state(config_.state_dir, name_);
}

void InvitedEntry::delete_replaced_psks() const {
  if (is_new()) return;
  const PeerFiles files(name_);
  try {
    for (const Path& psk : {files.psk, files.next_psk}) delete_unused_psk(psk, config_file_);
  } catch (const Error& error) {
    note(fmt::format("the old PSK of {} is left, to be deleted by hand: {}", name_, error.what()));
  }
}

}  // namespace treekey::cli
