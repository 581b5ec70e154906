#pragma once

#include <optional>
#include <string>

#include "common/util/fail.hpp"
#include "common/util/wipe.hpp"

namespace google::protobuf {
class MessageLite;
}

/// A frame is a 4-byte big-endian length and one Protobuf message.
namespace treekey {

constexpr std::size_t frame_header_size = 4;
constexpr std::size_t max_frame_size = 1 << 20;

/// The other end sent something that the protocol does not allow. The connection is of no more use.
class ProtocolError : public Error {
 public:
  template <typename... Args>
  explicit ProtocolError(fmt::format_string<Args...> format, Args&&... args)
      : Error(ErrorCode::failed, fmt::format(format, std::forward<Args>(args)...)) {}
};

void append_frame(const google::protobuf::MessageLite& message, std::string& output);
/// For frames that carry keys.
void append_frame(const google::protobuf::MessageLite& message, WipedVector<std::uint8_t>& output);

/// Throws ProtocolError.
void parse_frame(ByteView body, google::protobuf::MessageLite& message);

/// Cuts a byte stream into messages. It copies only a frame that arrives in pieces.
class FrameReader {
 public:
  /// Consumes `input` up to the end of the next frame and parses that into `message`. Returns false
  /// once `input` is used up with no whole frame left. Throws ProtocolError.
  bool read(ByteView& input, google::protobuf::MessageLite& message) {
    return read_with(input, [&](ByteView body) { parse_frame(body, message); });
  }

  /// The same, but the frame's body goes to `parse`.
  template <typename Parse>
  bool read_with(ByteView& input, const Parse& parse) {
    WipedVector<std::uint8_t> joined;
    const std::optional<ByteView> body = next(input, joined);
    if (body) parse(*body);
    return body.has_value();
  }

 private:
  std::optional<ByteView> next(ByteView& input, WipedVector<std::uint8_t>& joined);
  void take(ByteView& input, std::size_t total);

  WipedVector<std::uint8_t> partial_;
};

}  // namespace treekey
