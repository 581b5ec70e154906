#pragma once

#include "daemon/engine/link/link.hpp"

namespace treekey {

/// The notes that this host's clients have left for one peer, and those of the peer's clients.
///
/// A host that has notes sends them on each new link, before that link's current key is agreed. The
/// old link's notes count until then, so that a rotation does not make them vanish for a moment.
class NoteExchange {
 public:
  void set_own(const Notes& notes) {
    if (notes == own_) return;
    own_ = notes;
    has_unsent_ = true;
  }

  void link_selected() {
    has_unsent_ = !own_.empty();
    heard_on_active_link_ = false;
  }

  void advance(Link& active) {
    if (std::exchange(has_unsent_, false)) active.send_notes(own_);
  }

  void received(Notes notes) {
    heard_on_active_link_ = true;
    replace_theirs(std::move(notes));
  }

  /// The active link has agreed its current key.
  void key_agreed() {
    if (!heard_on_active_link_) replace_theirs({});
  }

  [[nodiscard]] const Notes& theirs() const { return theirs_; }
  /// Goes up whenever theirs() changes.
  [[nodiscard]] std::uint64_t changes() const { return changes_; }

 private:
  void replace_theirs(Notes notes) {
    if (notes == theirs_) return;
    theirs_ = std::move(notes);
    ++changes_;
  }

  Notes own_;
  Notes theirs_;
  bool has_unsent_ = false;
  bool heard_on_active_link_ = false;
  std::uint64_t changes_ = 0;
};

}  // namespace treekey
