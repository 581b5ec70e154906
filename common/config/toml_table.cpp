#include "common/config/toml_table.hpp"

#include <toml++/toml.h>

#include <algorithm>
#include <array>
#include <charconv>

#include "common/util/encoding.hpp"
#include "common/util/text.hpp"
#include "common/util/users.hpp"

namespace treekey {
namespace {

// toml++ recurses once for each bracket and each part of a dotted key, and bounds only the brackets
// (at 256). These bound the rest.
constexpr std::size_t max_parts_in_line = 128;
constexpr std::size_t max_parts_in_braces = 1024;

/// At least the dots that could separate the parts of a key.
std::size_t separators(std::string_view line) {
  std::size_t count = 0;
  for (std::size_t i = 1; i < line.size(); ++i)
    count += line[i] == '.' && line[i - 1] != '.' ? 1 : 0;
  return count;
}

/// Lets `True` and `FALSE` stand for the booleans that they plainly mean.
std::string with_plain_boolean(std::string_view line) {
  std::string result(line);
  const std::size_t equals = line.find('=');
  if (equals == std::string_view::npos) return result;
  const std::string_view value = trim(line.substr(equals + 1, line.find('#', equals) - equals - 1));
  const std::string lower = to_lower(value);
  if (lower == "true" || lower == "false") {
    result.replace(value.data() - line.data(), lower.size(), lower);
  }
  return result;
}

/// Makes the odd spaces outside quotes plain.
std::string with_plain_spaces(std::string_view line) {
  std::string result;
  while (!line.empty()) {
    const std::size_t open = std::min(line.find_first_of("\"'"), line.size());
    std::size_t close = open + 1;
    while (close < line.size() && line[close] != line[open]) {
      close += line[open] == '"' && line[close] == '\\' ? 2 : 1;
    }
    result.append(plain_spaces(line.substr(0, open))).append(line.substr(open, close + 1 - open));
    line.remove_prefix(std::min(close + 1, line.size()));
  }
  return result;
}

std::vector<std::string> clean_lines(ByteView content, const std::string& name) {
  WipedVector<char> text;
  try {
    text = decode_text(content);
  } catch (const Error& error) {
    reject("{}:1: {}", name, error.what());
  }
  std::vector<std::string> lines;
  std::size_t nested = 0;
  for (std::string_view rest = view(text); !rest.empty();) {
    const std::string_view line = rest.substr(0, rest.find('\n'));
    rest.remove_prefix(std::min(line.size() + 1, rest.size()));
    lines.push_back(TomlTable::plain_line(line));
    // Keys on different lines nest only where an array inside braces spans them.
    if (line.find('[') != std::string_view::npos && line.find('=') < line.rfind('[')) {
      nested += separators(line.substr(0, line.rfind('[')));
    }
    if (separators(line) > max_parts_in_line || nested > max_parts_in_braces) {
      reject("{}:{}: too many dots, which is the limit on nesting; use shorter lines and [tables]",
             name, lines.size());
    }
  }
  return lines;
}

bool has_curly_quote(std::string_view line) {
  return std::ranges::any_of(
      std::array{"\u2018", "\u2019", "\u201C", "\u201D"}, [&](const char* mark) {
        return line.substr(0, line.find('#')).find(mark) != std::string_view::npos;
      });
}

toml::table parse_lines(std::span<const std::string> lines) {
  std::string text;
  for (const std::string& line : lines) text.append(line).push_back('\n');
  return toml::parse(text);
}

/// Templating tools put numbers in quotes.
std::optional<std::int64_t> whole_number(const toml::node& node) {
  if (!node.is_string()) return node.value_exact<std::int64_t>();
  const std::string_view text = trim(node.as_string()->get());
  std::int64_t number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  if (error != std::errc() || end != text.end()) return std::nullopt;
  return number;
}

/// A secret pasted in place of a file's name must not reach an error: PEM, its body, or 32 bytes in
/// hex or base64, however it was padded.
bool looks_like_a_key(std::string_view text) {
  constexpr std::string_view ed25519_pkcs8 = "MC4CAQAw";
  const auto has = [&](std::string_view part) { return text.find(part) != std::string_view::npos; };
  if (has("PRIVATE KEY") || has(ed25519_pkcs8) || has("\n")) return true;
  if (text.size() == 64)
    return std::ranges::all_of(text, [](unsigned char c) { return std::isxdigit(c) != 0; });
  const std::optional<Secret> decoded =
      from_base64(std::string(text.substr(0, text.find('='))) + '=');
  // A path of just this length could be base64 too, but is unlikely to have so many capitals.
  const auto capitals = std::ranges::count_if(text, [](char c) { return c >= 'A' && c <= 'Z'; });
  return decoded && decoded->size() == 32 && (text.ends_with('=') || capitals > 5);
}

}  // namespace

struct TomlTable::Node {
  std::shared_ptr<const toml::table> document;
  const toml::table& table;
  std::string file;
};

std::string TomlTable::plain_line(std::string_view line) {
  return with_plain_boolean(with_plain_spaces(trim(line)));
}

TomlTable TomlTable::parse(ByteView content, const std::string& name, bool lenient) {
  const std::vector<std::string> lines = clean_lines(content, name);
  const auto wrap = [&](toml::table table) {
    const auto document = std::make_shared<const toml::table>(std::move(table));
    return TomlTable(std::make_shared<const Node>(Node{document, *document, name}));
  };
  for (std::span<const std::string> usable = lines;;) {
    try {
      return wrap(parse_lines(usable));
    } catch (const toml::parse_error& error) {
      const std::size_t line = std::clamp<std::size_t>(error.source().begin.line, 1,
                                                       std::max<std::size_t>(usable.size(), 1));
      if (lenient && !usable.empty()) {
        usable = usable.first(usable.size() == lines.size() ? line - 1 : 0);
        continue;
      }
      if (line <= lines.size() && has_curly_quote(lines[line - 1])) {
        reject(R"({}:{}: the line has a curly quote, which is not TOML; type a plain " instead)",
               name, line);
      }
      // The parser quotes what it saw, which may be a secret in the wrong file.
      const std::string_view cause = error.description();
      reject(R"({}:{}: not valid TOML ({}); write UTF-8 lines like name = "text" or name = 3)",
             name, line, printable(cause.substr(0, cause.find(", saw"))));
    }
  }
}

TomlTable TomlTable::parse(ByteView content, const std::string& name) {
  return parse(content, name, false);
}

TomlTable TomlTable::load(const Path& file) {
  return parse(read_file(file, max_file_size).bytes, printable(file.string()), false);
}

TomlTable TomlTable::load_leniently(const Path& file) {
  return parse(read_file(file, max_file_size).bytes, printable(file.string()), true);
}

void TomlTable::allow_only(std::initializer_list<std::string_view> known) const {
  for (const std::string& key : keys()) {
    if (std::ranges::count(known, key) > 0) continue;
    std::string remedy = "the settings here are";
    for (const std::string_view name : known) remedy += fmt::format(" {},", name);
    remedy.pop_back();
    if (const std::string_view near = closest(key, {known.begin(), known.size()}); !near.empty()) {
      remedy = fmt::format("did you mean \"{}\"?", near);
    }
    refuse(key, fmt::format("unknown setting {}; {}", quote(key), remedy));
  }
}

std::vector<std::string> TomlTable::keys() const {
  std::vector<std::string> names;
  for (const auto& [key, value] : node_->table) names.emplace_back(key.str());
  return names;
}

bool TomlTable::has(std::string_view key) const { return node_->table.contains(key); }

std::optional<TomlTable> TomlTable::table(std::string_view key) const {
  if (!has(key)) return std::nullopt;
  const toml::table* inner = node_->table.get_as<toml::table>(key);
  if (inner == nullptr) {
    refuse(key, fmt::format("{} must be a table; start it with a line in single [brackets]",
                            quote(key)));
  }
  return TomlTable(std::make_shared<const Node>(Node{node_->document, *inner, node_->file}));
}

std::optional<std::string> TomlTable::text(std::string_view key) const {
  if (!has(key)) return std::nullopt;
  const auto* value = node_->table.get_as<std::string>(key);
  if (value == nullptr) {
    refuse(key, fmt::format("{} must be text; put its value in double quotes", printable(key)));
  }
  return std::string(trim(value->get()));
}

std::optional<std::vector<std::string>> TomlTable::texts(std::string_view key, Items items) const {
  if (!has(key)) return std::nullopt;
  std::vector<std::string> values;
  const auto add = [&](const toml::node& item) {
    if (const auto* text = item.as_string()) {
      values.emplace_back(items == Items::exact_text ? text->get() : trim(text->get()));
    } else if (item.is_integer() && items == Items::text_or_number) {
      values.push_back(std::to_string(item.as_integer()->get()));
    } else {
      refuse(key,
             fmt::format("{} must be text or a list of it; put each value in double quotes", key));
    }
  };
  const toml::node& node = *node_->table.get(key);
  if (!node.is_array()) add(node);
  if (node.is_array()) std::ranges::for_each(*node.as_array(), add);
  return values;
}

std::optional<bool> TomlTable::flag(std::string_view key) const {
  if (!has(key)) return std::nullopt;
  if (const auto* value = node_->table.get_as<bool>(key)) return value->get();
  const std::string word = to_lower(trim(node_->table[key].value_or(std::string_view())));
  if (word != "true" && word != "false") refuse(key, fmt::format("{} must be true or false", key));
  return word == "true";
}

std::optional<std::int64_t> TomlTable::number(std::string_view key, std::int64_t least,
                                              std::int64_t most) const {
  if (!has(key)) return std::nullopt;
  const std::optional<std::int64_t> value = whole_number(*node_->table.get(key));
  if (!value) refuse(key, fmt::format("{} must be a whole number from {} to {}", key, least, most));
  if (*value < least || *value > most) {
    refuse(key, fmt::format("{} is {}; choose a value from {} to {}", key, *value, least, most));
  }
  return value;
}

std::optional<Duration> TomlTable::duration(std::string_view key, Duration least) const {
  if (!has(key)) return std::nullopt;
  const toml::node& node = *node_->table.get(key);
  const std::string written =
      node.is_number() ? fmt::format("{}", node.value_or(-1.0)) : text(key).value();
  const Duration value = at(key, fmt::format("{}: ", key), [&] { return parse_duration(written); });
  if (value < least) {
    refuse(key, fmt::format("{} is {}; use at least \"{}\"", key, format_duration(value),
                            format_duration(least)));
  }
  return value;
}

std::optional<Path> TomlTable::path(std::string_view key, const Path& folder) const {
  const std::optional<std::string> name = text(key);
  if (!name) return std::nullopt;
  if (name->empty() || name->find('\0') != std::string::npos) {
    refuse(key, fmt::format("{} is not a path; give one, or leave the setting out", key));
  }
  if (looks_like_a_key(*name)) {
    refuse(key, fmt::format("{} holds a key; put that in a file and give the file's name", key));
  }
  return at(key, "", [&] { return expand_home(*name, folder); });
}

TomlTable::Extent TomlTable::extent(std::string_view key) const {
  const auto place = [](const toml::source_position& at) {
    return Place{at.line - 1, at.column - 1};
  };
  const auto entry = node_->table.find(key);
  const toml::source_region& value = entry->second.source();
  return {place(entry->first.source().begin), place(value.begin), place(value.end)};
}

bool TomlTable::in_braces() const { return node_->table.is_inline(); }

std::string TomlTable::where(std::string_view key) const {
  const auto entry = node_->table.find(key);
  const toml::source_region& source =
      entry != node_->table.end() ? entry->first.source() : node_->table.source();
  return fmt::format("{}:{}", node_->file, std::max<toml::source_index>(source.begin.line, 1));
}

void TomlTable::refuse(std::string_view key, std::string_view message) const {
  reject("{}: {}", where(key), message);
}

}  // namespace treekey
