#include <algorithm>
#include <functional>

#include "common/util/fail.hpp"
#include "common/util/text.hpp"
#include "lab/input/npy.hpp"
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

/// Nothing unless all the numbers are 0 and 1, or all are -1 and 1.
std::optional<std::vector<bool>> one_bit_each(const NumberArray& array) {
  std::vector<bool> bits;
  std::optional<double> low;
  for (std::size_t i = 0; i < array.size(); ++i) {
    const double value = array[i];
    if (!low && (value == 0 || value == -1)) low = value;
    if (value != 1 && value != low) return std::nullopt;
    bits.push_back(value == 1);
  }
  return bits;
}

BitsFile bits_from_npy(ByteView file) {
  const NumberArray array = NumberArray::from_npy(file);
  if (auto bits = one_bit_each(array)) return {std::move(*bits)};
  if (array.type().kind != 'u' || array.type().size != 1) {
    reject(
        "the array holds more than 0 and 1, or -1 and 1; save a number for each bit, or packed "
        "bytes as uint8");
  }
  std::vector<std::uint8_t> bytes(array.size());
  for (std::size_t i = 0; i < bytes.size(); ++i) bytes[i] = static_cast<std::uint8_t>(array[i]);
  return {unpack_bits(bytes), {"the array was read as packed bytes, with eight bits in each"}};
}

/// What fwrite or NumPy's tofile makes of an array with a number for each bit.
std::optional<BitsFile> from_raw_array(ByteView file) {
  constexpr std::size_t fewest_bits = 8;  // random bytes pass for so many with a chance of 2⁻⁵⁵
  // The widest come first, since their zero bytes would pass for bits of a narrower type.
  for (const char* name : {"<i8", "<f8", "<i4", "<f4", "<i2", "|i1"}) {
    const ElementType type(name);
    if (file.size() % type.size != 0 || file.size() < fewest_bits * type.size) continue;
    auto bits = one_bit_each({file, type});
    if (!bits || std::ranges::adjacent_find(*bits, std::not_equal_to()) == bits->end()) continue;
    return BitsFile{
        std::move(*bits),
        {fmt::format("each {} read as one bit; --format binary reads eight bits from every byte",
                     type.size == 1 ? "byte was" : fmt::format("{} bytes were", type.size))}};
  }
  return std::nullopt;
}

}  // namespace

BitsFile parse_bits(ByteView file, BitFormat format) {
  if (format == BitFormat::detect) {
    refuse_archive(file);
    if (is_npy(file)) return bits_from_npy(file);
    if (auto array = from_raw_array(file)) return std::move(*array);
    format = looks_like_text(file) ? BitFormat::text : BitFormat::binary;
  }
  return {format == BitFormat::text ? from_text(view(decode_text(file))) : unpack_bits(file)};
}

std::vector<bool> unpack_bits(ByteView bytes) {
  std::vector<bool> bits(8 * bytes.size());
  for (std::size_t i = 0; i < bits.size(); ++i) bits[i] = (bytes[i / 8] << i % 8 & 0x80) != 0;
  return bits;
}

}  // namespace treekey::lab
