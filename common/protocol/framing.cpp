#include "common/protocol/framing.hpp"

#include <google/protobuf/message_lite.h>
#include <google/protobuf/stubs/logging.h>

#include <boost/endian/conversion.hpp>
#include <cassert>

#include "proto/peer.pb.h"

namespace treekey {
namespace {

using google::protobuf::MessageLite;

template <typename Buffer>
void append(const MessageLite& message, Buffer& output) {
  const std::size_t size = message.ByteSizeLong();
  assert(size <= max_frame_size);
  const std::size_t start = output.size();
  output.resize(start + frame_header_size + size);
  auto* frame = reinterpret_cast<std::uint8_t*>(output.data() + start);
  boost::endian::store_big_u32(frame, static_cast<std::uint32_t>(size));
  message.SerializeWithCachedSizesToArray(frame + frame_header_size);
}

/// With the header.
std::size_t frame_size(ByteView start) {
  const std::size_t size = boost::endian::load_big_u32(start.data());
  if (size > max_frame_size) {
    throw ProtocolError("malformed message: a frame of {} bytes is over the limit of {}", size,
                        max_frame_size);
  }
  return frame_header_size + size;
}

/// Parsing a oneof frees its member and allocates another. Nearly every frame between peers holds
/// just the member that the last one held. Then this returns that member, to be parsed in place
/// from what it leaves of `body`. Otherwise it returns the whole message.
MessageLite& part_to_parse(MessageLite& whole, ByteView& body) {
  if (typeid(whole) != typeid(v1::PeerMessage)) return whole;
  auto& message = static_cast<v1::PeerMessage&>(whole);
  if (!message.has_inputs() && !message.has_outputs()) return whole;
  constexpr std::uint32_t length_delimited = 2;
  google::protobuf::io::CodedInputStream stream(body.data(), static_cast<int>(body.size()));
  std::uint32_t size = 0;
  if (!stream.ExpectTag(message.body_case() << 3 | length_delimited) ||
      !stream.ReadVarint32(&size) || size != body.size() - stream.CurrentPosition()) {
    return whole;
  }
  body = body.last(size);
  if (message.has_inputs()) return *message.mutable_inputs();
  return *message.mutable_outputs();
}

void parse(ByteView frame, MessageLite& message) {
  // Protobuf would otherwise write its own line to standard error for each bad string.
  [[maybe_unused]] static auto* const replaced = google::protobuf::SetLogHandler(nullptr);
  ByteView body = frame.subspan(frame_header_size);
  MessageLite& part = part_to_parse(message, body);
  if (!part.ParseFromArray(body.data(), static_cast<int>(body.size()))) {
    throw ProtocolError("malformed message: the frame is not a {}", message.GetTypeName());
  }
}

}  // namespace

void append_frame(const MessageLite& message, std::string& output) { append(message, output); }

void append_frame(const MessageLite& message, WipedVector<std::uint8_t>& output) {
  append(message, output);
}

bool FrameReader::read(ByteView& input, MessageLite& message) {
  if (partial_.empty() && input.size() >= frame_header_size && input.size() >= frame_size(input)) {
    const ByteView frame = input.first(frame_size(input));
    input = input.subspan(frame.size());
    parse(frame, message);
    return true;
  }
  take(input, frame_header_size);
  if (partial_.size() < frame_header_size) return false;
  take(input, frame_size(partial_));
  if (partial_.size() < frame_size(partial_)) return false;
  const WipedVector<std::uint8_t> frame = std::move(partial_);
  partial_.clear();
  parse(frame, message);
  return true;
}

void FrameReader::take(ByteView& input, std::size_t total) {
  const std::size_t held = partial_.size();
  const std::size_t count = held < total ? std::min(total - held, input.size()) : 0;
  if (count == 0) return;
  partial_.resize(held + count);
  std::memcpy(partial_.data() + held, input.data(), count);
  input = input.subspan(count);
}

}  // namespace treekey
