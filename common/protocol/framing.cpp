#include "common/protocol/framing.hpp"

#include <google/protobuf/message_lite.h>

#include <boost/endian/conversion.hpp>
#include <cassert>
#include <cstring>
#include <tuple>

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
  std::ignore = message.SerializeWithCachedSizesToArray(frame + frame_header_size);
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

}  // namespace

void append_frame(const MessageLite& message, std::string& output) { append(message, output); }

void append_frame(const MessageLite& message, WipedVector<std::uint8_t>& output) {
  append(message, output);
}

void parse_frame(ByteView body, MessageLite& message) {
  if (!message.ParseFromArray(body.data(), static_cast<int>(body.size()))) {
    throw ProtocolError("malformed message: the frame is not a {}",
                        std::string(message.GetTypeName()));
  }
}

std::optional<ByteView> FrameReader::next(ByteView& input, WipedVector<std::uint8_t>& joined) {
  if (partial_.empty() && input.size() >= frame_header_size && input.size() >= frame_size(input)) {
    const ByteView frame = input.first(frame_size(input));
    input = input.subspan(frame.size());
    return frame.subspan(frame_header_size);
  }
  take(input, frame_header_size);
  if (partial_.size() < frame_header_size) return std::nullopt;
  take(input, frame_size(partial_));
  if (partial_.size() < frame_size(partial_)) return std::nullopt;
  joined.swap(partial_);
  return ByteView(joined).subspan(frame_header_size);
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
