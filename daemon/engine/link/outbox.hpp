#pragma once

#include "common/protocol/framing.hpp"
#include "daemon/engine/link/events.hpp"

namespace treekey {

/// What a link has produced and its Peer has not collected yet.
struct Outbox {
  void send(const v1::PeerMessage& message) { append_frame(message, frames); }
  void report(LinkEvent event) { events.push_back(std::move(event)); }

  std::string frames;  ///< for the other host; they leave after the store has committed
  std::vector<LinkEvent> events;
};

}  // namespace treekey
