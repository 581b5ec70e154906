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

/// An element's bytes, the lowest first.
using Element = std::array<std::uint8_t, 16>;

Element element_at(ByteView data, const ElementType& type, std::size_t place) {
  Element element{};
  const ByteView bytes = data.subspan(place * type.size, type.size);
  if (type.big_endian) {
    std::ranges::reverse_copy(bytes, element.begin());
  } else {
    std::ranges::copy(bytes, element.begin());
  }
  return element;
}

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
  if (type.kind == 'u' || type.kind == 'b') return static_cast<double>(bits >> unused);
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

ElementType::ElementType(std::string_view text) {
  if (text.size() < 3) damaged();
  big_endian = text[0] == '>';
  kind = text[1];
  std::from_chars(&text[2], text.end(), size);
  const bool integer = (kind == 'b' || kind == 'i' || kind == 'u') && size >= 1 && size <= 8;
  const bool real =
      kind == 'f' && (size == 2 || size == 4 || size == 8 || size == 12 || size == 16);
  if (!integer && !real) {
    reject("this kind of .npy array is not supported; save array.astype(\"int8\")");
  }
}

NumberArray::NumberArray(ByteView data, ElementType type)
    : data_(data), type_(type), shape_{size()}, x87_(type.size == 12) {
  // "f16" is x87's format with padding or IEEE 754's widest, as the computer that saved it had it.
  // In a small whole number, only the first sets this bit.
  for (std::size_t i = 0; type.size == 16 && !x87_ && i < size(); ++i) {
    x87_ = element_at(data, type, i)[7] >= 0x80;
  }
}

NumberArray NumberArray::from_npy(ByteView file) {
  // After the magic come two bytes of version, the header's size in 2 bytes or from version 2 in 4,
  // and the header.
  constexpr std::size_t size_at = magic.size() + 2;
  if (file.size() < size_at + 4) damaged();
  const bool wide = file[magic.size()] > 1;
  const std::size_t header_at = size_at + (wide ? 4 : 2);
  const std::size_t size = wide ? boost::endian::load_little_u32(&file[size_at])
                                : boost::endian::load_little_u16(&file[size_at]);
  if (file.size() - header_at < size) damaged();
  const std::string_view header = as_chars(file.subspan(header_at, size));
  const ByteView data = file.subspan(header_at + size);

  NumberArray array(data, ElementType(header_value(header, "'descr'")));
  array.shape_ = read_shape(header_value(header, "'shape'"));
  array.fortran_order_ = header_value(header, "'fortran_order'").starts_with("True");
  auto bytes = static_cast<double>(array.type_.size);
  for (const std::size_t extent : array.shape_) bytes *= static_cast<double>(extent);
  if (static_cast<double>(data.size()) != bytes) damaged();
  return array;
}

double NumberArray::operator[](std::size_t index) const {
  const std::size_t place = fortran_order_ ? fortran_place(index, shape_) : index;
  return value_of(element_at(data_, type_, place), type_, x87_);
}

bool is_npy(ByteView file) { return as_chars(file).starts_with(magic); }

void refuse_archive(ByteView file) {
  if (!as_chars(file).starts_with("PK\x03\x04")) return;
  reject(
      "it is a ZIP archive, such as .npz or .xlsx; save the one array with numpy.save or as CSV");
}

std::string to_npy(std::span<const std::int8_t> cells, std::size_t columns) {
  // Version 1.0. The header is padded so that the data starts at byte 128.
  constexpr char header_size = 118;
  const std::string header =
      fmt::format("{{'descr': '|i1', 'fortran_order': False, 'shape': ({}, {}), }}",
                  cells.size() / columns, columns);
  std::string file(magic);
  file += {1, 0, header_size, 0};
  file += fmt::format("{:<{}}\n", header, header_size - 1);
  file.append(cells.begin(), cells.end());
  return file;
}

}  // namespace treekey::lab
