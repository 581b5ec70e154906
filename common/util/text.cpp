#include "common/util/text.hpp"

#include <algorithm>
#include <boost/algorithm/string/replace.hpp>
#include <boost/locale/utf.hpp>
#include <numeric>
#include <utility>

#include "common/util/fail.hpp"

namespace treekey {
namespace {

using namespace std::string_view_literals;
namespace utf = boost::locale::utf;

constexpr std::string_view utf8_mark = "\xEF\xBB\xBF";

template <typename Unit>
WipedVector<char> to_utf8(ByteView file, bool big_endian) {
  if (file.size() % sizeof(Unit) != 0) reject("it ends inside a character; save it as UTF-8");
  WipedVector<Unit> units(file.size() / sizeof(Unit));
  for (std::size_t i = 0; i < file.size(); ++i) {
    const std::size_t place = big_endian ? sizeof(Unit) - 1 - i % sizeof(Unit) : i % sizeof(Unit);
    units[i / sizeof(Unit)] |= static_cast<Unit>(std::uint32_t{file[i]} << 8 * place);
  }
  WipedVector<char> text;
  for (auto at = units.begin(); at != units.end();) {
    const utf::code_point point = utf::utf_traits<Unit>::decode(at, units.end());
    if (point == utf::illegal || point == utf::incomplete) {
      reject("it is not valid UTF-{} text; save it as UTF-8", 8 * sizeof(Unit));
    }
    utf::utf_traits<char>::encode(point, std::back_inserter(text));
  }
  return text;
}

// Without a mark, the zero bytes of a first ASCII character give the encoding away.
WipedVector<char> transcode(ByteView file) {
  const std::string_view start = as_chars(file).substr(0, 4);
  if (start.size() == 4 && start.ends_with("\0\0"sv)) return to_utf8<char32_t>(file, false);
  if (start.size() == 4 && start.starts_with("\0\0"sv)) return to_utf8<char32_t>(file, true);
  if (start.size() >= 2) {
    if (start.starts_with("\xFF\xFE") || start[1] == 0) return to_utf8<char16_t>(file, false);
    if (start.starts_with("\xFE\xFF") || start[0] == 0) return to_utf8<char16_t>(file, true);
  }
  return {file.begin(), file.end()};
}

/// Levenshtein's distance, where a swap of two neighbours also counts as one edit.
std::size_t edit_distance(std::string_view a, std::string_view b) {
  std::vector<std::size_t> row(b.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  std::vector<std::size_t> above = row;
  for (std::size_t i = 1; i <= a.size(); ++i) {
    const std::vector<std::size_t> two_above = std::exchange(above, row);
    row[0] = i;
    for (std::size_t j = 1; j <= b.size(); ++j) {
      const std::size_t replaced = above[j - 1] + (a[i - 1] == b[j - 1] ? 0 : 1);
      row[j] = std::min({replaced, above[j] + 1, row[j - 1] + 1});
      if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1]) {
        row[j] = std::min(row[j], two_above[j - 2] + 1);
      }
    }
  }
  return row.back();
}

}  // namespace

std::string_view trim(std::string_view text) {
  for (std::size_t size = 0; size != text.size();) {
    size = text.size();
    for (const auto blank : {" "sv, "\t"sv, "\n"sv, "\r"sv, "\xC2\xA0"sv, utf8_mark}) {
      while (text.starts_with(blank)) text.remove_prefix(blank.size());
      while (text.ends_with(blank)) text.remove_suffix(blank.size());
    }
  }
  return text;
}

std::string plain_spaces(std::string_view text) {
  std::string plain(text);
  for (const auto space : {"\u00A0"sv, "\u2007"sv, "\u2009"sv, "\u200B"sv, "\u202F"sv}) {
    boost::algorithm::replace_all(plain, space, " ");
  }
  return plain;
}

std::string to_lower(std::string_view text) {
  std::string lower(text);
  for (char& c : lower) {
    if (c >= 'A' && c <= 'Z') c = static_cast<char>(c - 'A' + 'a');
  }
  return lower;
}

std::size_t find_token_bytes(std::string_view text) {
  constexpr std::string_view name = "treekey";
  constexpr std::size_t least_digits = 12;
  for (std::size_t dash = text.find('-'); dash != std::string_view::npos;
       dash = text.find('-', dash + 1)) {
    const std::size_t version = text.substr(0, dash).find_last_not_of("0123456789") + 1;
    const std::string_view digits = text.substr(dash + 1, least_digits);
    if (version >= name.size() && version < dash && digits.size() == least_digits &&
        digits.find_first_not_of("0123456789abcdefABCDEF") == std::string_view::npos &&
        to_lower(text.substr(version - name.size(), name.size())) == name) {
      return dash + 1;
    }
  }
  return std::string_view::npos;
}

// A token may be wrapped, so nothing behind its start is shown.
std::string printable(std::string_view text, std::size_t limit) {
  limit = std::min(limit, find_token_bytes(text));
  std::string result;
  for (const std::uint8_t byte : as_bytes(text.substr(0, limit))) {
    if (byte >= ' ' && byte <= '~') {
      result += static_cast<char>(byte);
    } else {
      result += fmt::format("\\x{:02x}", byte);
    }
  }
  return text.size() > limit ? result + "..." : result;
}

std::string quote(std::string_view text) { return fmt::format("\"{}\"", printable(text, 80)); }

WipedVector<char> decode_text(ByteView file) {
  const WipedVector<char> utf8 = transcode(file);
  std::string_view rest = view(utf8);
  while (rest.starts_with(utf8_mark)) rest.remove_prefix(utf8_mark.size());
  WipedVector<char> text;
  text.reserve(rest.size());
  for (std::size_t i = 0; i < rest.size(); ++i) {
    if (rest[i] != '\r') {
      text.push_back(rest[i]);
    } else if (!rest.substr(i + 1).starts_with('\n') && !rest.substr(i + 1).starts_with("\r\n")) {
      text.push_back('\n');
    }
  }
  return text;
}

std::string_view closest(std::string_view word, std::span<const std::string_view> candidates) {
  const std::string lower = to_lower(word.substr(0, 64));
  std::string_view best;
  std::size_t least = std::min<std::size_t>(lower.size() / 2, 3) + 1;
  for (const std::string_view candidate : candidates) {
    const bool shortened = lower.size() >= 3 && candidate.starts_with(lower);
    const std::size_t distance = shortened ? 1 : edit_distance(lower, candidate);
    if (distance < least) {
      least = distance;
      best = candidate;
    }
  }
  return best;
}

}  // namespace treekey
