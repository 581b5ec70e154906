#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <string_view>

namespace treekey {

using ByteView = std::span<const std::uint8_t>;
using ByteSpan = std::span<std::uint8_t>;

/// Protobuf and the standard streams hold bytes as characters; these two cross that border.
inline ByteView as_bytes(std::string_view text) {
  return {reinterpret_cast<const std::uint8_t*>(text.data()), text.size()};
}

inline std::string_view as_chars(ByteView bytes) {
  return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

}  // namespace treekey
