#pragma once

#include <array>
#include <optional>
#include <string>

#include "common/util/bytes.hpp"

namespace treekey {

/// A key's public name: the 16 bytes of a UUID.
struct KeyId {
  std::array<std::uint8_t, 16> bytes{};

  /// Empty unless `bytes` has 16 of them.
  static std::optional<KeyId> from_bytes(ByteView bytes);
  /// A UUID in either letter case, with or without hyphens. Throws on anything else.
  static KeyId parse(std::string_view text);

  auto operator<=>(const KeyId&) const = default;
};

std::string to_string(const KeyId& id);

}  // namespace treekey
