#include "lab/input/labels.hpp"

#include <algorithm>
#include <array>
#include <boost/tokenizer.hpp>
#include <charconv>
#include <cmath>
#include <utility>

#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey::lab {
namespace {

using Cells = std::span<const std::string>;

constexpr std::string_view cell_delimiters = ";,\t";
constexpr std::string_view digits = "0123456789";

/// A line that is neither blank nor a comment.
struct TableRow {
  TableRow(std::size_t number, std::string_view text) : line(number) {
    const std::string content(text.substr(0, text.find('#')));
    const auto* const used = std::ranges::find_first_of(cell_delimiters, content);
    if (used != cell_delimiters.end()) delimiter = *used;
    using Csv = boost::escaped_list_separator<char>;
    const Csv csv("", std::string(1, delimiter), "\"");
    for (const std::string& cell : boost::tokenizer<Csv>(content, csv)) {
      if (delimiter != ' ' || !cell.empty()) cells.emplace_back(trim(cell));
    }
    while (!cells.empty() && cells.back().empty()) cells.pop_back();
  }

  [[nodiscard]] std::size_t width() const { return cells.size(); }
  [[nodiscard]] Cells after_first() const { return Cells(cells).subspan(1); }
  [[nodiscard]] bool shaped_like(const TableRow& other) const {
    return delimiter == other.delimiter && width() == other.width();
  }

  std::size_t line;
  char delimiter = ' ';
  std::vector<std::string> cells;  // without the empty ones at the end
};

/// The number that a cell starts with. Zero stands for whatever else the scanner has to judge: a
/// missing value, a bracket, or Python's notation.
std::optional<double> leading_number(std::string_view cell) {
  constexpr std::array<std::string_view, 6> missing{"na", "n/a", "null", "none", "nan", "inf"};
  cell.remove_prefix(std::min(cell.find_first_not_of("[]()'+ ,\t\f\v\x1a"), cell.size()));
  const std::size_t bracket = cell.find('(');
  if (std::ranges::count(missing, to_lower(cell)) > 0 || cell.starts_with("dtype=") ||
      cell.starts_with("shape=") ||
      (bracket < cell.find(' ') && is_type_name(cell.substr(0, bracket)))) {
    return 0;
  }
  double value = 0;
  const bool read =
      cell.empty() || std::from_chars(cell.begin(), cell.end(), value).ec == std::errc();
  return read && std::isfinite(value) ? std::optional(value) : std::nullopt;
}

bool is_name(std::string_view cell) { return !leading_number(cell); }

bool count_from(std::size_t next, Cells cells) {
  return !cells.empty() && std::ranges::all_of(cells, [&](const std::string& cell) {
    return cell == std::to_string(next++);
  });
}

bool count_up(Cells cells) { return count_from(0, cells) || count_from(1, cells); }

/// R prints a vector with a position, like "[26]", before each line.
std::string_view r_position(std::string_view line) {
  const std::string_view start = line.substr(0, line.find("] ") + 1);
  const std::string_view inside = trim(start);
  const std::string_view rest = trim(line.substr(start.size()));
  const bool found = inside.starts_with('[') &&
                     inside.find_first_not_of(digits, 1) + 1 == inside.size() &&
                     (rest.starts_with('-') || rest.find_first_of(digits) == 0);
  return found ? start : std::string_view();
}

/// "w" for "w12".
std::string_view stem(std::string_view name) { return name.substr(0, name.find_first_of(digits)); }

class Table {
 public:
  Table(std::string_view text, int l, Labels labels, std::vector<std::string>& notes)
      : l_(l), labels_(labels), notes_(notes) {
    while (!text.empty()) {
      const std::string_view line = text.substr(0, text.find('\n'));
      text.remove_prefix(std::min(line.size() + 1, text.size()));
      add(std::string(line));
    }
    body_ = rows_;
  }

  std::string weights() {
    skip_titles();
    if (!body_.empty()) {
      if (has_numbered_header()) skip_row();
      check_rows();
      check_order();
      if (has_index()) drop_index();
    }
    std::string text;
    for (const std::string& line : lines_) text += line + '\n';
    return text;
  }

 private:
  void add(std::string line) {
    std::string bare = to_lower(line);
    std::erase(bare, '"');
    if (rows_.empty() && bare.starts_with("sep=") && bare.size() > 4) {
      declared_ = bare[4];
      line.clear();
    }
    line.erase(0, r_position(line).size());
    if (line.starts_with("```")) line.clear();  // Markdown's fence
    if (declared_ == '|' || declared_ == ':') std::ranges::replace(line, declared_, ';');
    TableRow row(lines_.size() + 1, line);
    lines_.push_back(std::move(line));
    if (row.width() > 0) rows_.push_back(std::move(row));
  }

  [[nodiscard]] bool could_be_weight(std::string_view cell) const {
    const auto number = leading_number(cell);
    return !cell.empty() && number && std::abs(*number) <= l_;
  }

  /// A name may start a row of weights only under a header.
  [[nodiscard]] bool holds_numbers(std::size_t i) const {
    const TableRow& row = rows_[i];
    if (std::ranges::any_of(row.after_first(), is_name)) return false;
    if (!is_name(row.cells[0])) return true;
    if (row.width() == 1 || count_up(row.after_first())) return false;
    return labels_.index == true ||
           (i > 0 && row.delimiter != ' ' && row.shaped_like(rows_[i - 1]) &&
            std::ranges::all_of(rows_[i - 1].after_first(), is_name));
  }

  void skip_row() {
    above_ = &body_.front();
    notes_.push_back(fmt::format("line {} is left out as a title or header: {}", above_->line,
                                 quote(std::exchange(lines_[above_->line - 1], {}))));
    body_ = body_.subspan(1);
  }

  [[nodiscard]] std::size_t possible_weights(const TableRow& row) const {
    return std::ranges::count_if(row.cells,
                                 [&](const std::string& cell) { return could_be_weight(cell); });
  }

  void skip_titles() {
    std::size_t first = 0;
    while (first < rows_.size() && !holds_numbers(first)) ++first;
    if (first == rows_.size()) {
      // Every row has a name. The scanner will point at the first one that stands among numbers.
      while (body_.size() > 1 && possible_weights(body_[0]) == 0) skip_row();
      body_ = {};
      return;
    }
    for (const TableRow& row : std::span(rows_).first(first)) {
      const std::size_t numbers = possible_weights(row);
      const bool few =
          (numbers == 1 || 2 * numbers < row.width()) && numbers != rows_[first].width();
      const bool prose = is_name(row.cells[0]) && few && !row.shaped_like(rows_[first]);
      const bool numbered = row.width() > 2 && count_up(row.after_first());
      if (numbers > 0 && !prose && !numbered && labels_.header != true) {
        reject(
            "line {} could be a title or weights, as it has {} among numbers; put # before it, or "
            "correct it",
            row.line, quote(*std::ranges::find_if(row.cells, is_name)));
      }
      skip_row();
    }
  }

  /// The last row left out, if it fits the columns. Over an index it may lack a cell.
  [[nodiscard]] const TableRow* header() const {
    if (above_ == nullptr) return nullptr;
    const TableRow& first = body_.front();
    return above_->shaped_like(first) || above_->width() + 1 == first.width() ? above_ : nullptr;
  }

  [[nodiscard]] static std::vector<std::string> first_column(std::span<const TableRow> rows) {
    std::vector<std::string> column;
    for (const TableRow& row : rows) column.push_back(row.cells[0]);
    return column;
  }

  bool has_numbered_header() {
    const TableRow& row = body_.front();
    const auto below = body_.subspan(1);
    if (below.empty() || labels_.header == false) return false;
    if (row.cells[0].empty() && count_up(row.after_first())) {
      return below[0].shaped_like(row) && !below[0].cells[0].empty();
    }
    if (!count_up(row.cells)) return labels_.header == true && above_ == nullptr;
    if (labels_.header == true) return true;
    if (above_ != nullptr && above_->shaped_like(row) && row.delimiter != ' ') return false;
    if (!could_be_weight(row.cells.back())) return true;
    const bool as_pandas = row.cells[0] == "0";
    if (below[0].width() != row.width()) {
      const auto wider = [&](const TableRow& other) { return other.width() == row.width() + 1; };
      return as_pandas && std::ranges::all_of(below, wider) && count_from(0, first_column(below));
    }
    if (as_pandas && row.width() > 1) {
      reject(
          "line {} counts from 0, so it could be a header or weights; pass --header or --no-header",
          row.line);
    }
    if (as_pandas || row.width() > 1) {
      notes_.push_back(fmt::format(
          "line {} could be a header, and is read as weights; if it is one, pass --header",
          row.line));
    }
    return false;
  }

  void check_rows() const {
    for (const TableRow& row : body_) {
      const std::string& line = lines_[row.line - 1];
      if (declared_ != 0 && declared_ != ',' && line.find(',') < line.find('#')) {
        reject("line {}: after this sep= line, commas may be decimal commas; write whole numbers",
               row.line);
      }
      if (above_ != nullptr && above_->delimiter == row.delimiter &&
          above_->width() > row.width() && row.delimiter != ' ' && line.ends_with(row.delimiter)) {
        reject("line {}: the cell under {} is empty; fill it, or remove the column", row.line,
               quote(above_->cells[row.width()]));
      }
      if (header() != nullptr && header()->delimiter != ' ' && row.width() != body_[0].width() &&
          line.find('#') == std::string::npos) {
        reject("line {} has {} cells and line {} has {}; fill or remove the odd ones", row.line,
               row.width(), body_[0].line, body_[0].width());
      }
    }
  }

  void check_order() {
    if (header() == nullptr) return;
    const auto falls = [](std::string_view left, std::string_view right) {
      const std::size_t at = stem(left).size();
      return stem(left) == stem(right) &&
             leading_number(left.substr(at)) > leading_number(right.substr(at));
    };
    const auto column = std::ranges::adjacent_find(header()->cells, falls);
    if (column == header()->cells.end()) return;
    notes_.push_back(fmt::format("the columns are read as they stand, with {} before {}",
                                 quote(column[0]), quote(column[1])));
  }

  bool has_index() {
    if (body_[0].width() < 2) return false;
    if (labels_.index) return *labels_.index;
    const std::vector<std::string> column = first_column(body_);
    const bool counts = count_up(column);
    if (counts && !could_be_weight(column.back())) return true;
    const TableRow* const top = header();
    if (top == nullptr) {
      if (counts && column.size() > 1) {
        notes_.emplace_back(
            "the first column could be an index, and is read as weights; if it is one, pass "
            "--index");
      }
      return false;
    }
    const std::string& corner = top->cells[0];
    const bool full = top->width() == body_[0].width();
    if (corner.empty() || std::ranges::all_of(column, is_name)) return true;
    if (full && is_name(corner) && count_up(top->after_first()) && top->delimiter != ' ')
      return true;
    if (!counts) return false;
    // A series of names is one for each weight, so it leaves out an index or there is none.
    const bool series =
        count_up(top->cells) || (top->width() > 1 && stem(corner) == stem(top->cells[1]));
    if (series) return !full;
    reject(
        "the first column counts up, so it could be an index or weights; pass --index or "
        "--no-index");
  }

  void drop_index() {
    for (const TableRow& row : body_) {
      std::string& line = lines_[row.line - 1];
      std::string cells;
      for (const std::string& cell : row.after_first()) cells += cell + row.delimiter;
      line.replace(0, line.find('#'), cells);
    }
    notes_.emplace_back("the first column is left out as an index");
  }

  int l_;
  Labels labels_;
  std::vector<std::string>& notes_;
  char declared_ = 0;  // by a sep= line
  std::vector<std::string> lines_;
  std::vector<TableRow> rows_;
  std::span<const TableRow> body_;   // the rows that are not left out
  const TableRow* above_ = nullptr;  // the last that is
};

}  // namespace

bool is_type_name(std::string_view word) {
  const std::string_view name = word.substr(word.rfind('.') + 1);  // without "np."
  return name == "array" || name.starts_with("int") || name.starts_with("float");
}

std::string without_labels(std::string_view text, int l, Labels labels,
                           std::vector<std::string>& notes) {
  return Table(text, l, labels, notes).weights();
}

}  // namespace treekey::lab
