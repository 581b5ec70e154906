#include "lab/input/npy.hpp"

#include <algorithm>
#include <array>
#include <boost/endian/conversion.hpp>
#include <charconv>
#include <cmath>

#include "common/util/fail.hpp"

namespace treekey::lab {
namespace {

constexpr std::string_view magic = "\x93NUMPY";

[[noreturn]] void damaged() { reject("the .npy file is cut short or damaged; save it again"); }

/// The header is a Python dictionary. This is the text from a key's value on.
std::string_view header_value(std::string_view header, std::string_view key) {
  const std::size_t start = header.find_first_not_of("': ", header.find(':', header.find(key)));
  if (start == std::string_view::npos) damaged();
  return header.substr(start);
}

/// The numbers in "(3, 60)".
std::vector<std::size_t> read_shape(std::string_view text) {
  text = text.substr(0, text.find(')'));
  std::vector<std::size_t> shape;
  for (const char* at = text.begin(); at < text.end();) {
    std::size_t extent = 0;
    const auto [stop, error] = std::from_chars(at, text.end(), extent);
    if (error == std::errc()) shape.push_back(extent);
    at = std::max(at + 1, stop);
  }
  return shape;
}

/// As in "<f8": the byte order, the kind and the size.
struct ElementType {
  explicit ElementType(std::string_view text) {
    if (text.size() < 4) damaged();
    big_endian = text[0] == '>';
    kind = text[1];
    std::from_chars(&text[2], text.end(), size);
    const bool integer = (kind == 'i' || kind == 'u') && size >= 1 && size <= 8;
    const bool real =
        kind == 'f' && (size == 2 || size == 4 || size == 8 || size == 12 || size == 16);
    if (!integer && !real) {
      reject("this kind of .npy array is not supported; save w.astype(\"int8\")");
    }
  }

  bool big_endian = false;
  char kind = 0;
  std::size_t size = 0;
};

/// An element's bytes, the lowest first.
using Element = std::array<std::uint8_t, 16>;

/// The eight bytes below `end`, with zeros under the first.
std::uint64_t top_bits(const Element& element, std::size_t end) {
  if (end >= 8) return boost::endian::load_little_u64(&element[end - 8]);
  return boost::endian::load_little_u64(element.data()) << (64 - 8 * end);
}

/// IEEE 754, from the top 64 bits. C++20 has no type for the narrowest and the widest.
double ieee_value(std::uint64_t bits, int exponent_bits) {
  const int most = (1 << exponent_bits) - 1;
  const int exponent = static_cast<int>(bits >> (63 - exponent_bits)) & most;
  const double fraction = std::ldexp(static_cast<double>(bits << (1 + exponent_bits)), -64);
  if (exponent == most) return fraction == 0 ? HUGE_VAL : std::nan("");
  const double size =
      std::ldexp(fraction + (exponent > 0 ? 1 : 0), std::max(exponent, 1) - most / 2);
  return bits >> 63 != 0 ? -size : size;
}

/// The x87 format has ten bytes, and spells out the leading 1 that IEEE 754 implies.
double x87_value(const Element& element) {
  return ieee_value(top_bits(element, 10) >> 48 << 48 | top_bits(element, 8) << 1 >> 16, 15);
}

double value_of(const Element& element, const ElementType& type, bool x87) {
  const std::uint64_t bits = top_bits(element, type.size);
  const int unused = 64 - 8 * static_cast<int>(type.size);
  if (type.kind == 'u') return static_cast<double>(bits >> unused);
  if (type.kind == 'i') return static_cast<double>(static_cast<std::int64_t>(bits) >> unused);
  if (type.size > 8) return x87 ? x87_value(element) : ieee_value(bits, 15);
  return ieee_value(bits, type.size == 2 ? 5 : type.size == 4 ? 8 : 11);
}

/// Where an array in Fortran's order keeps the element that comes at `index` row by row.
std::size_t fortran_place(std::size_t index, std::span<const std::size_t> shape) {
  std::size_t place = 0;
  for (auto extent = shape.rbegin(); extent != shape.rend(); index /= *extent++) {
    place = place * *extent + index % *extent;
  }
  return place;
}

}  // namespace

bool is_npy(ByteView file) { return as_chars(file).starts_with(magic); }

std::vector<double> parse_npy(ByteView file) {
  // After the magic come two bytes of version, the header's size in 2 bytes or from version 2 in 4,
  // and the header.
  constexpr std::size_t size_at = magic.size() + 2;
  if (file.size() < size_at + 4) damaged();
  const bool wide = file[magic.size()] > 1;
  const std::size_t header_at = size_at + (wide ? 4 : 2);
  const std::size_t size = wide ? boost::endian::load_little_u32(&file[size_at])
                                : boost::endian::load_little_u16(&file[size_at]);
  if (file.size() < header_at + size) damaged();
  const std::string_view header = as_chars(file.subspan(header_at, size));
  const ByteView data = file.subspan(header_at + size);

  const ElementType type(header_value(header, "'descr'"));
  const std::vector<std::size_t> shape = read_shape(header_value(header, "'shape'"));
  const bool fortran = header_value(header, "'fortran_order'").starts_with("True");
  auto bytes = static_cast<double>(type.size);
  for (const std::size_t extent : shape) bytes *= static_cast<double>(extent);
  if (static_cast<double>(data.size()) != bytes) damaged();

  std::vector<Element> elements(data.size() / type.size);
  for (std::size_t i = 0; i < elements.size(); ++i) {
    const std::size_t place = fortran ? fortran_place(i, shape) : i;
    std::copy_n(&data[place * type.size], type.size, elements[i].begin());
    if (type.big_endian) std::reverse(elements[i].begin(), elements[i].begin() + type.size);
  }
  // "f16" is x87's format with padding or IEEE 754's widest, as the computer that saved it had it.
  // In a small whole number, only the first sets this bit.
  const bool x87 = type.size == 12 || std::ranges::any_of(elements, [](const Element& element) {
                     return element[7] >= 0x80;
                   });
  std::vector<double> values;
  values.reserve(elements.size());
  for (const Element& element : elements) values.push_back(value_of(element, type, x87));
  return values;
}

}  // namespace treekey::lab
