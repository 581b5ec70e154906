#include "common/protocol/peer_frames.hpp"

#include <google/protobuf/io/coded_stream.h>

namespace treekey {
namespace {

void parse_in_place(ByteView body, v1::PeerMessage& message) {
  if (!message.has_inputs() && !message.has_outputs()) return parse_frame(body, message);
  constexpr std::uint32_t length_delimited = 2;
  google::protobuf::io::CodedInputStream stream(body.data(), static_cast<int>(body.size()));
  std::uint32_t size = 0;
  if (!stream.ExpectTag(message.body_case() << 3 | length_delimited) ||
      !stream.ReadVarint32(&size) || size != body.size() - stream.CurrentPosition()) {
    return parse_frame(body, message);
  }
  if (message.has_inputs()) return parse_frame(body.last(size), *message.mutable_inputs());
  parse_frame(body.last(size), *message.mutable_outputs());
}

}  // namespace

bool read_peer_message(FrameReader& reader, ByteView& input, v1::PeerMessage& message) {
  return reader.read_with(input, [&](ByteView body) { parse_in_place(body, message); });
}

}  // namespace treekey
