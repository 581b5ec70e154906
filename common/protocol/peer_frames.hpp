#pragma once

#include "common/protocol/framing.hpp"
#include "proto/peer.pb.h"

namespace treekey {

/// FrameReader::read(), faster for a `message` that is used again and again. Parsing a oneof frees
/// its member and allocates another, and nearly every frame between peers holds just the member
/// that the last one held. This parses such a frame into that member.
bool read_peer_message(FrameReader& reader, ByteView& input, v1::PeerMessage& message);

}  // namespace treekey
