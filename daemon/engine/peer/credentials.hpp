#pragma once

#include <set>

#include "common/config/pair_state.hpp"
#include "common/config/state_folder.hpp"
#include "daemon/engine/peer/identities.hpp"
#include "daemon/store/records.hpp"

namespace treekey {

/// One pair's credentials, and their file in state_dir. CredentialChanges and Joining decide how
/// they change.
class Credentials {
 public:
  /// Reads the peer's file, and goes on as reconfigure() does.
  Credentials(StateFiles& files, PeerConfig& config);

  /// Follows the peer's table. It takes the PSKs out of `config`, so that a retired PSK does not
  /// stay in memory. It reads a file that has appeared or has been mended.
  void reconfigure(PeerConfig& config);
  /// If the file has been deleted, this has the next reconfigure() write it again.
  void notice_deleted_file();
  /// Leaves the file to `invite` or `join`. That is a fault(), until reconfigure() reads it again.
  void suspend();

  [[nodiscard]] const PairState& state() const { return state_; }
  /// Writes the file, and then takes `changed` as the state. Throws, and changes nothing, if the
  /// write fails.
  void change(PairState changed);
  /// Whether change() would write anything.
  [[nodiscard]] bool needs_write(const PairState& changed) const;
  /// Takes `changed` as the state without a write. It is for facts that a crash may lose.
  void change_in_memory(PairState changed) { state_ = std::move(changed); }

  /// Why the peer may have no link at all: its file is being replaced or cannot be read, its
  /// invitation cannot be used, or another peer has its key. Empty if it may.
  [[nodiscard]] const std::string& fault() const {
    if (!suspension_.empty()) return suspension_;
    if (!unreadable_.empty()) return unreadable_;
    return invitation_fault_.empty() ? clash_ : invitation_fault_;
  }
  void set_clash(std::string cause) { note_fault(clash_, std::move(cause)); }

  /// For PairRecord::credentials: every mix of present, next and configured values. So a change
  /// keeps the stored keys, even if it is made while the daemon is stopped or its state is lost.
  [[nodiscard]] std::vector<Digest> digests(const OwnIdentity& own) const;
  /// The one place that decides whether a configured peer keeps a stored pair and its keys.
  [[nodiscard]] bool continues(const PairRecord& pair, const PublicKey& own_key) const;
  /// Whether the pair has the digest that treekey 0.2 and older gave these credentials.
  [[nodiscard]] bool has_released_digest(const PairRecord& pair, const PublicKey& own_key) const;

 private:
  void read_file();
  [[nodiscard]] std::string find_invitation_fault(const PeerConfig& config) const;
  void note_fault(std::string& fault, std::string cause) const;
  /// The IDs under which the stored keys are valid. `with_next` adds that of the next value.
  [[nodiscard]] std::set<Digest> key_ids(bool with_next) const;
  [[nodiscard]] std::set<Digest> psk_ids(bool with_next) const;
  [[nodiscard]] bool knows_of_no_file() const;
  void check_overwrites_nothing_unread() const;
  [[nodiscard]] Digest digest_of(const PublicKey& own_key, const Digest& peer_key,
                                 const Digest& psk_id) const;

  StateFiles* files_;
  std::string name_;
  PairState state_;
  bool require_post_quantum_ = false;
  std::optional<Digest> written_;  // the hash of the file's text; unknown after a failed write
  std::string suspension_;
  std::string unreadable_;
  std::string invitation_fault_;
  std::string clash_;
};

}  // namespace treekey
