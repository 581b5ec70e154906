#include <algorithm>
#include <cmath>
#include <utility>

#include "common/util/fail.hpp"
#include "common/util/text.hpp"
#include "lab/input/labels.hpp"
#include "lab/input/npy.hpp"
#include "lab/input/numbers.hpp"

namespace treekey::lab {
namespace {

constexpr std::string_view separators = " \t\n\f\v\x1a,;[]()\"'#";

bool is_weight(double value, int l) { return std::abs(value) <= l && value == std::floor(value); }

/// Reads the numbers in a text, and passes over what Python and NumPy print around them.
class Scanner {
 public:
  Scanner(std::string_view text, int l) : rest_(text), l_(l) {}

  Weights scan() {
    while (!rest_.empty()) {
      if (separators.find(rest_.front()) == std::string_view::npos) {
        read_word();
      } else {
        read_separator();
      }
    }
    if (depth_ != 0) reject("a bracket is never closed; check that the array was copied whole");
    return weights_;
  }

 private:
  /// A line of a table, or a whole array.
  struct Row {
    bool filled = false;  // this cell has a word
    bool gap = false;     // an earlier cell had none
    char delimiter = 0;
  };

  void skip_to(std::size_t end) { rest_.remove_prefix(std::min(end, rest_.size())); }

  void read_separator() {
    const char mark = rest_.front();
    refuse_spreadsheet_forms(mark);
    after_type_ = false;
    if (mark == ',' || mark == ';') end_cell(mark);
    if (mark == '\n' && depth_ == 0) row_ = {};
    skip_to(mark == '#' ? rest_.find('\n') : 1);
    if (mark == '\n') ++line_;
    if (mark == '[' || mark == '(') ++depth_;
    if ((mark == ']' || mark == ')') && --depth_ < 0) {
      reject("line {}: a bracket is never opened; check that the array was copied whole", line_);
    }
  }

  /// These would pass for a comment and for a bracketed weight.
  void refuse_spreadsheet_forms(char mark) const {
    if (mark != '#' && mark != '(') return;
    const std::string_view word = rest_.substr(0, rest_.find_first_of(separators, 1));
    if (word == "#N/A" || (mark == '#' && (word.ends_with('!') || word.ends_with('?')))) {
      reject("line {}: {} is a spreadsheet's error; put the weight there", line_, quote(word));
    }
    if (mark == '(' && !after_type_ && rest_.substr(word.size()).starts_with(')')) {
      reject("line {}: {}) is ambiguous; write it with a minus sign or without brackets", line_,
             printable(word));
    }
  }

  void end_cell(char mark) {
    row_.gap |= !std::exchange(row_.filled, false);
    if (depth_ > 0) return;
    if (row_.delimiter != 0 && row_.delimiter != mark) {
      reject("line {}: commas among semicolons may be decimal commas; write whole numbers", line_);
    }
    row_.delimiter = mark;
  }

  void read_word() {
    const std::string_view word = rest_.substr(0, rest_.find_first_of(separators));
    skip_to(word.size());
    after_type_ = rest_.starts_with('(') && is_type_name(word);
    if (word == "shape=") {
      skip_to(std::min(rest_.find(')'), rest_.size()) + 1);
    } else if (word == "...") {
      reject("line {}: NumPy left weights out at \"...\"; use numpy.save or print w.tolist()",
             line_);
    } else if (!after_type_ && !word.starts_with("dtype=")) {
      read_number(word);
    }
    row_.filled = true;
  }

  void read_number(std::string_view word) {
    if (row_.gap)
      reject("line {}: a cell before {} is empty; fill or remove it", line_, quote(word));
    const std::optional<double> value = to_number(word);
    if (!value) {
      reject(
          "line {}: {} is not a number; write weights like 3 -8 0 or [3, -8, 0], and # before a "
          "remark",
          line_, quote(word));
    }
    if (!is_weight(*value, l_)) {
      reject("line {}: {} is not a whole number from -{} to {}; correct it, or check --l", line_,
             quote(word), l_, l_);
    }
    weights_.push_back(static_cast<std::int8_t>(*value));
  }

  std::string_view rest_;
  int l_;
  std::size_t line_ = 1;
  int depth_ = 0;
  bool after_type_ = false;  // as in "int64(3)"
  Row row_;
  Weights weights_;
};

WeightsFile from_text(ByteView file, int l, Labels labels) {
  WeightsFile result;
  const std::string text = plain_text(file);
  result.weights = Scanner(without_labels(text, l, labels, result.notes), l).scan();
  return result;
}

Weights from_npy(ByteView file, int l) {
  const NumberArray array = NumberArray::from_npy(file);
  Weights weights;
  for (std::size_t i = 0; i < array.size(); ++i) {
    const double value = array[i];
    if (!is_weight(value, l)) {
      reject("weight {} is {}, not a whole number from -{} to {}; correct it, or check --l",
             weights.size() + 1, value, l, l);
    }
    weights.push_back(static_cast<std::int8_t>(value));
  }
  return weights;
}

}  // namespace

WeightsFile parse_weights(ByteView file, int l, Labels labels) {
  refuse_archive(file);
  WeightsFile result = is_npy(file) ? WeightsFile{from_npy(file, l)} : from_text(file, l, labels);
  const std::size_t count = result.weights.size();
  if (count == 0 || count > most_weights) {
    reject("it holds {} weights; give 1 to {}", count, most_weights);
  }
  return result;
}

}  // namespace treekey::lab
