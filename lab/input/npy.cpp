#include "lab/input/npy.hpp"

#include <boost/endian/conversion.hpp>
#include <charconv>

#include "common/util/fail.hpp"

namespace treekey::lab {
namespace {

constexpr std::string_view magic = "\x93NUMPY";

[[noreturn]] void damaged() { reject("the .npy file is cut short or damaged; save it again"); }

/// The product of the numbers in the header's "'shape': (3, 60)".
double element_count(std::string_view header) {
  const std::size_t start = header.find('(', header.find("'shape'"));
  if (start == std::string_view::npos) damaged();
  const std::string_view shape = header.substr(start, header.find(')', start) - start);
  double count = 1;
  for (const char* at = shape.begin(); at < shape.end();) {
    unsigned extent = 1;  // stays 1 where no number starts
    at = std::max(at + 1, std::from_chars(at, shape.end(), extent).ptr);
    count *= extent;
  }
  return count;
}

template <typename Element>
std::vector<double> load(ByteView data, double count) {
  if (static_cast<double>(data.size()) != count * sizeof(Element)) damaged();
  std::vector<double> values;
  for (std::size_t i = 0; i < data.size(); i += sizeof(Element)) {
    values.push_back(static_cast<double>(
        boost::endian::endian_load<Element, sizeof(Element), boost::endian::order::little>(
            &data[i])));
  }
  return values;
}

}  // namespace

bool is_npy(ByteView file) { return as_chars(file).starts_with(magic); }

std::vector<double> parse_npy(ByteView file) {
  // After the magic come two bytes of version, the header's size and the header. NumPy writes a
  // version above 1 only for structured types.
  constexpr std::size_t size_at = magic.size() + 2;
  constexpr std::size_t header_at = size_at + 2;
  if (file.size() < header_at) damaged();
  const std::size_t size = boost::endian::load_little_u16(&file[size_at]);
  if (file.size() < header_at + size) damaged();
  const std::string_view header = as_chars(file.subspan(header_at, size));
  const ByteView data = file.subspan(header_at + size);
  const auto has = [&](std::string_view text) { return header.find(text) != header.npos; };
  if (file[magic.size()] == 1 && has("'fortran_order': False")) {
    const double count = element_count(header);
    if (has("'|i1'")) return load<std::int8_t>(data, count);
    if (has("'<i2'")) return load<std::int16_t>(data, count);
    if (has("'<i4'")) return load<std::int32_t>(data, count);
    if (has("'<i8'")) return load<std::int64_t>(data, count);
    if (has("'<f4'")) return load<float>(data, count);
    if (has("'<f8'")) return load<double>(data, count);
  }
  reject("this kind of .npy array is not supported; save w.astype(\"int8\", order=\"C\")");
}

}  // namespace treekey::lab
