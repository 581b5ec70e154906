#pragma once

#include <optional>
#include <string>

#include "common/util/bytes.hpp"
#include "treekey/secret.hpp"

namespace treekey {

/// When `bytes` is a secret, the caller wipes the result.
std::string to_base64(ByteView bytes);
std::string to_hex(ByteView bytes);

/// Standard or URL-safe base64, padded or not. Empty if `text` is neither.
std::optional<Secret> from_base64(std::string_view text);
/// Either letter case. Empty if `text` is not pairs of hexadecimal digits.
std::optional<Secret> from_hex(std::string_view text);

}  // namespace treekey
