#include "common/crypto/key_id.hpp"

#include <algorithm>

#include "common/util/encoding.hpp"
#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey {

std::optional<KeyId> KeyId::from_bytes(ByteView bytes) {
  KeyId id;
  if (bytes.size() != id.bytes.size()) return std::nullopt;
  std::ranges::copy(bytes, id.bytes.begin());
  return id;
}

KeyId KeyId::parse(std::string_view text) {
  std::string digits(trim(text));
  std::erase(digits, '-');
  const std::optional<Secret> decoded = from_hex(digits);
  const std::optional<KeyId> id = decoded ? from_bytes(decoded->bytes()) : std::nullopt;
  // The text is not repeated: what gets passed in place of an ID is usually the key beside it.
  if (!id) reject("a key ID is a UUID such as 7d1f0c52-9b3e-4a86-b1c4-5e2a9f60d378");
  return *id;
}

std::string to_string(const KeyId& id) {
  std::string text = to_hex(id.bytes);
  for (const std::size_t place : {8, 13, 18, 23}) text.insert(place, 1, '-');
  return text;
}

}  // namespace treekey
