#include <algorithm>

#include "common/util/fail.hpp"
#include "common/util/text.hpp"
#include "lab/input/parse.hpp"

namespace treekey::lab {
namespace {

constexpr std::string_view bit_separators = " \t\n\f\v\x1a,;[]\"";

/// Any text counts, not only 0 and 1: tested as raw bytes, a hex dump or a file with a title line
/// would fail every test for the wrong reason.
bool looks_like_text(ByteView file) {
  try {
    const WipedVector<char> text =
        decode_text(file.first(std::min<std::size_t>(file.size(), 4096)));
    const auto plain = std::ranges::count_if(
        text, [](char c) { return (c >= ' ' && c <= '~') || c == '\n' || c == '\t'; });
    return 10 * static_cast<std::size_t>(plain) >= 9 * text.size();
  } catch (const Error&) {
    return false;  // it only started like UTF-16 or UTF-32
  }
}

std::vector<bool> from_text(std::string_view text) {
  std::vector<bool> bits;
  for (std::size_t i = 0; i < text.size(); ++i) {
    if (text[i] == '0' || text[i] == '1') {
      bits.push_back(text[i] == '1');
    } else if (text[i] == '#') {
      i = std::min(text.find('\n', i), text.size());
    } else if (text.substr(i).starts_with("\u00a0")) {
      ++i;
    } else if (bit_separators.find(text[i]) == std::string_view::npos) {
      reject(
          "line {}: {} is not 0 or 1; remove it, decode hex or base64 first, or pass --format "
          "binary to test the raw bytes",
          std::ranges::count(text.substr(0, i), '\n') + 1, quote(text.substr(i, 1)));
    }
  }
  return bits;
}

}  // namespace

std::vector<bool> parse_bits(ByteView file, BitFormat format) {
  if (format == BitFormat::text || (format == BitFormat::detect && looks_like_text(file))) {
    return from_text(view(decode_text(file)));
  }
  std::vector<bool> bits(8 * file.size());
  for (std::size_t i = 0; i < bits.size(); ++i) bits[i] = (file[i / 8] << i % 8 & 0x80) != 0;
  return bits;
}

}  // namespace treekey::lab
