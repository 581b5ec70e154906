#include "lab/input/step_table.hpp"

#include <fmt/ranges.h>

#include <algorithm>
#include <boost/algorithm/string/split.hpp>
#include <cmath>
#include <map>

#include "common/tpm/settings.hpp"
#include "common/util/fail.hpp"
#include "common/util/text.hpp"
#include "lab/input/npy.hpp"
#include "lab/input/numbers.hpp"

namespace treekey::lab {
namespace {

/// An input and the two outputs.
constexpr std::size_t fewest_columns = 3;

/// Checks the rows of either format, and collects them.
class TableBuilder {
 public:
  /// `place` names the row in errors, as in "line 7".
  void add(std::span<const double> row, const std::string& place) {
    if (row.size() < fewest_columns) {
      reject("{} has {} numbers; a row needs a step's inputs and then its two outputs", place,
             row.size());
    }
    if (table_.cells.empty()) table_.inputs_per_step = row.size() - 2;
    if (row.size() != table_.columns()) {
      reject("{} has {} numbers, and the rows before it have {}; give each step one whole row",
             place, row.size(), table_.columns());
    }
    for (const double input : row.first(table_.inputs_per_step)) {
      if (std::abs(input) <= Settings::max_l && input == std::floor(input)) continue;
      reject("{}: the input {} is not a whole number from -{} to {}; correct it", place, input,
             Settings::max_l, Settings::max_l);
    }
    for (const double output : row.last(2)) {
      if (std::abs(output) == 1) continue;
      reject("{}: an output is {}, not -1 or 1; {}", place, output,
             output == 0 ? "write -1 if 0 stands for it, or leave out a step that had no output"
                         : "put the two outputs in the last two columns");
    }
    for (const double cell : row) table_.cells.push_back(static_cast<std::int8_t>(cell));
  }

  StepTable finish() {
    if (table_.cells.empty()) {
      reject(
          "it is not a transcript or a table of steps; make one with \"treekey-lab connect ADDR "
          "--record FILE\" or \"treekey-lab simulate --record FILE\"");
    }
    return std::move(table_);
  }

 private:
  StepTable table_;
};

StepTable table_from_npy(ByteView file) {
  const NumberArray array = NumberArray::from_npy(file);
  if (array.shape().size() != 2) {
    reject("the array's shape is ({}); save two dimensions, with a row for each step",
           fmt::join(array.shape(), ", "));
  }
  TableBuilder builder;
  std::vector<double> row;
  for (std::size_t i = 0; i < array.size(); ++i) {
    row.push_back(array[i]);
    if (row.size() < array.shape()[1]) continue;
    builder.add(row, fmt::format("row {}", (i + 1) / row.size()));
    row.clear();
  }
  return builder.finish();
}

using LineCells = std::vector<std::string_view>;

/// A line's cells, without its comment, their quotes, and the empty cells at either end.
LineCells cells_of(std::string_view line) {
  line = trim(line.substr(0, line.find_first_of("#\x1a")));
  char delimiter = ' ';
  for (const char mark : {',', '\t', ';'}) {
    if (line.find(mark) != std::string_view::npos) delimiter = mark;
  }
  std::vector<boost::iterator_range<std::string_view::iterator>> pieces;
  boost::algorithm::split(
      pieces, line, [&](char c) { return c == delimiter; },
      delimiter == ' ' ? boost::algorithm::token_compress_on
                       : boost::algorithm::token_compress_off);
  LineCells cells;
  for (const auto& piece : pieces) {
    std::string_view cell = trim({piece.begin(), piece.end()});
    if (cell.size() >= 2 && cell.starts_with('"') && cell.ends_with('"')) {
      cell = trim(cell.substr(1, cell.size() - 2));
    }
    if (!cell.empty() || !cells.empty()) cells.push_back(cell);
  }
  while (!cells.empty() && cells.back().empty()) cells.pop_back();
  return cells;
}

/// Whether a line above the first step is a title, or a header of names or of column numbers.
bool is_label(const LineCells& cells) {
  const auto is_number = [](std::string_view cell) { return to_number(cell).has_value(); };
  const auto numbers = static_cast<std::size_t>(std::ranges::count_if(cells, is_number));
  if (2 * numbers <= cells.size() || cells.size() < fewest_columns) return true;
  // Of column numbers, at least the last is too large for an output.
  const std::optional<double> last = to_number(cells.back());
  const std::optional<double> before = to_number(cells[cells.size() - 2]);
  return last && before && *last == *before + 1 && *last > 1;
}

struct TextRow {
  std::size_t line;
  std::string_view text;
};

struct TextTable {
  LineCells header;  ///< the last label above the steps
  std::vector<TextRow> rows;
};

TextTable split_lines(std::string_view text) {
  TextTable table;
  for (std::size_t number = 1; !text.empty(); ++number) {
    const std::string_view line = text.substr(0, text.find('\n'));
    text.remove_prefix(std::min(line.size() + 1, text.size()));
    LineCells cells = cells_of(line);
    if (cells.empty()) continue;
    if (table.rows.empty() && is_label(cells)) {
      table.header = std::move(cells);
    } else {
      table.rows.push_back({number, line});
    }
  }
  return table;
}

std::vector<std::string> column_names(std::size_t units, std::size_t inputs_per_unit) {
  std::vector<std::string> names;
  for (std::size_t unit = 1; unit <= units; ++unit) {
    for (std::size_t input = 1; input <= inputs_per_unit; ++input) {
      names.push_back(fmt::format("x{}_{}", unit, input));
    }
  }
  names.insert(names.end(), {"leader", "follower"});
  return names;
}

/// If a header has exactly the names of column_names, in any order, the place of each of them.
/// Otherwise it is empty.
std::vector<std::size_t> places_by_name(std::span<const std::string_view> header) {
  const auto units = static_cast<std::size_t>(
      std::ranges::count_if(header, [](std::string_view name) { return name.ends_with("_1"); }));
  if (units == 0 || header.size() < fewest_columns || (header.size() - 2) % units != 0) return {};
  std::map<std::string_view, std::size_t> place_of;
  for (std::size_t place = 0; place < header.size(); ++place) place_of[header[place]] = place;
  std::vector<std::size_t> places;
  for (const std::string& name : column_names(units, (header.size() - 2) / units)) {
    const auto found = place_of.find(name);
    if (found == place_of.end()) return {};
    places.push_back(found->second);
  }
  return places;
}

/// Whether the first column counts the steps, as the index of a data frame does.
bool has_index(std::span<const TextRow> rows) {
  constexpr std::size_t telling_rows = 16;  // random inputs do not count up for so long
  rows = rows.first(std::min(rows.size(), telling_rows));
  std::optional<double> previous;
  for (const TextRow& row : rows) {
    const std::optional<double> first = to_number(cells_of(row.text).front());
    if (!first || (previous && *first <= *previous)) return false;
    previous = first;
  }
  return rows.size() == telling_rows;
}

StepTable table_from_text(ByteView file) {
  const std::string text = plain_text(file);
  const auto [header, rows] = split_lines(text);
  const std::size_t first_column = has_index(rows) ? 1 : 0;
  // An index may or may not have a name in the header.
  const std::size_t width = rows.empty() ? 0 : cells_of(rows.front().text).size() - first_column;
  const std::vector<std::size_t> places =
      places_by_name(std::span(header).last(std::min(width, header.size())));
  TableBuilder builder;
  for (const TextRow& row : rows) {
    const LineCells cells = cells_of(row.text);
    std::vector<double> numbers;
    for (std::size_t column = first_column; column < cells.size(); ++column) {
      const std::optional<double> number = to_number(cells[column]);
      if (!number) {
        reject("line {}, cell {}: {} is not a number; write numbers like -3, and # before a remark",
               row.line, column + 1, quote(cells[column]));
      }
      numbers.push_back(*number);
    }
    if (numbers.size() == places.size()) {
      std::ranges::transform(places, numbers.begin(),
                             [as_written = numbers](std::size_t i) { return as_written[i]; });
    }
    builder.add(numbers, fmt::format("line {}", row.line));
  }
  return builder.finish();
}

}  // namespace

StepTable parse_step_table(ByteView file) {
  refuse_archive(file);
  return is_npy(file) ? table_from_npy(file) : table_from_text(file);
}

std::string to_csv(const StepTable& table, std::size_t units) {
  std::string csv =
      fmt::format("{}\n", fmt::join(column_names(units, table.inputs_per_step / units), ","));
  for (std::size_t i = 0; i < table.cells.size(); ++i) {
    csv += std::to_string(table.cells[i]);
    csv += (i + 1) % table.columns() == 0 ? '\n' : ',';
  }
  return csv;
}

}  // namespace treekey::lab
