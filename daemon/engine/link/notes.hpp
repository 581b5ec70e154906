#pragma once

#include <string>
#include <vector>

#include "common/protocol/framing.hpp"
#include "common/protocol/key_schedule.hpp"
#include "proto/peer.pb.h"

namespace treekey {

/// What a client tells the clients that watch the same label on a peer. The daemons only carry it.
struct Note {
  static constexpr std::size_t max_size = 512;
  static constexpr std::size_t max_for_one_peer = 8;

  std::string label;
  std::string content;

  bool operator==(const Note&) const = default;
};

using Notes = std::vector<Note>;

inline v1::PeerMessage encode_notes(const Notes& notes) {
  v1::PeerMessage message;
  v1::Notes& all = *message.mutable_notes();
  for (const Note& note : notes) {
    v1::Notes::Note& added = *all.add_notes();
    added.set_label(note.label);
    added.set_content(note.content);
  }
  return message;
}

/// Throws ProtocolError for notes beyond the limits.
inline Notes decode_notes(const v1::Notes& message) {
  Notes notes;
  for (const v1::Notes::Note& note : message.notes()) {
    if (notes.size() == Note::max_for_one_peer || note.label().size() > KeyUse::max_label_size ||
        note.content().empty() || note.content().size() > Note::max_size) {
      throw ProtocolError("malformed message: Notes has too many notes, or one of a wrong size");
    }
    notes.push_back({note.label(), note.content()});
  }
  return notes;
}

}  // namespace treekey
