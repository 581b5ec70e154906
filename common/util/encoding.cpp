#include "common/util/encoding.hpp"

#include <openssl/crypto.h>
#include <openssl/evp.h>

#include <algorithm>
#include <cctype>

#include "common/util/wipe.hpp"

namespace treekey {

std::string to_base64(ByteView bytes) {
  std::string text((bytes.size() + 2) / 3 * 4, '\0');
  EVP_EncodeBlock(reinterpret_cast<unsigned char*>(text.data()), bytes.data(),
                  static_cast<int>(bytes.size()));
  return text;
}

std::string to_hex(ByteView bytes) {
  constexpr std::string_view digits = "0123456789abcdef";
  std::string text(2 * bytes.size(), '\0');
  for (std::size_t i = 0; i < bytes.size(); ++i) {
    text[2 * i] = digits[bytes[i] >> 4];
    text[2 * i + 1] = digits[bytes[i] & 15];
  }
  return text;
}

std::optional<Secret> from_base64(std::string_view text) {
  for (int i = 0; i < 2 && text.ends_with('='); ++i) text.remove_suffix(1);
  if (text.empty()) return Secret();
  if (text.size() % 4 == 1) return std::nullopt;
  // EVP_DecodeBlock wants whole groups of four, and would skip spaces and misplaced padding.
  WipedVector<std::uint8_t> groups(text.begin(), text.end());
  std::ranges::replace(groups, '-', '+');
  std::ranges::replace(groups, '_', '/');
  const auto is_digit = [](int c) { return std::isalnum(c) != 0 || c == '+' || c == '/'; };
  if (!std::ranges::all_of(groups, is_digit)) return std::nullopt;
  groups.resize((text.size() + 3) / 4 * 4, 'A');
  WipedVector<std::uint8_t> bytes(groups.size() / 4 * 3);
  if (EVP_DecodeBlock(bytes.data(), groups.data(), static_cast<int>(groups.size())) < 0) {
    return std::nullopt;
  }
  return Secret(ByteView(bytes).first(text.size() * 3 / 4));
}

std::optional<Secret> from_hex(std::string_view text) {
  if (text.size() % 2 != 0) return std::nullopt;
  Secret bytes(text.size() / 2);
  for (std::size_t i = 0; i < bytes.size(); ++i) {
    const int high = OPENSSL_hexchar2int(static_cast<unsigned char>(text[2 * i]));
    const int low = OPENSSL_hexchar2int(static_cast<unsigned char>(text[2 * i + 1]));
    if (high < 0 || low < 0) return std::nullopt;
    bytes.writable()[i] = static_cast<std::uint8_t>(high << 4 | low);
  }
  return bytes;
}

}  // namespace treekey
