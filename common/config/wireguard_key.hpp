#pragma once

#include <optional>
#include <string>

#include "common/util/encoding.hpp"
#include "common/util/text.hpp"

namespace treekey {

/// Of a WireGuard public key, and of a preshared key.
constexpr std::size_t wireguard_key_size = 32;

/// A WireGuard public key in the form that wg prints, or nothing if `text` is no key. An error must
/// not repeat the text, which may be a damaged private key.
inline std::optional<std::string> parse_wireguard_key(std::string_view text) {
  const std::optional<Secret> key = from_base64(trim(text));
  if (!key || key->size() != wireguard_key_size) return std::nullopt;
  return to_base64(key->bytes());
}

}  // namespace treekey
