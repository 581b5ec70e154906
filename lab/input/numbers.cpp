#include "lab/input/numbers.hpp"

#include <array>
#include <charconv>
#include <utility>

#include "common/util/text.hpp"

namespace treekey::lab {

std::string plain_text(ByteView file) {
  using Form = std::pair<std::string_view, char>;
  constexpr std::array<Form, 7> forms{{{"\u2212", '-'},
                                       {"\u2010", '-'},
                                       {"\u2011", '-'},
                                       {"\u2013", '-'},
                                       {"\u00a0", ' '},
                                       {"\u202f", ' '},
                                       {"\ufeff", ' '}}};
  const WipedVector<char> decoded = decode_text(file);
  std::string_view text = view(decoded);
  std::string plain;
  while (!text.empty()) {
    Form next{text.substr(0, 1), text.front()};
    for (const Form& form : forms) {
      if (text.starts_with(form.first)) next = form;
    }
    plain += next.second;
    text.remove_prefix(next.first.size());
  }
  return plain;
}

std::optional<double> to_number(std::string_view word) {
  if (word.starts_with('+') && !word.starts_with("+-")) word.remove_prefix(1);
  double value = 0;
  const auto [stop, error] = std::from_chars(word.begin(), word.end(), value);
  if (error != std::errc() || stop != word.end()) return std::nullopt;
  return value;
}

}  // namespace treekey::lab
