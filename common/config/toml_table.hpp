#pragma once

#include <initializer_list>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "common/util/clock.hpp"
#include "common/util/fail.hpp"
#include "common/util/files.hpp"

namespace treekey {

/// A table of a TOML file. Every error it throws starts with the file and the line.
class TomlTable {
 public:
  static constexpr std::size_t max_file_size = 4 << 20;

  enum class Items { text, exact_text, text_or_number };

  /// From 0, in a line as plain_line() gives it.
  struct Place {
    std::size_t line;
    std::size_t character;
  };
  /// Where a setting stands.
  struct Extent {
    Place key;
    Place value;
    Place end;
  };

  /// A line as the parser gets it: trimmed, and with plain spaces and booleans.
  static std::string plain_line(std::string_view line);

  /// Accepts the file as people save it (see decode_text). `name` is for errors.
  static TomlTable parse(ByteView content, const std::string& name);
  static TomlTable load(const Path& file);
  /// The lines before the first syntax error.
  static TomlTable load_leniently(const Path& file);

  /// Refuses any other key, and suggests the nearest of these.
  void allow_only(std::initializer_list<std::string_view> known) const;
  [[nodiscard]] std::vector<std::string> keys() const;
  [[nodiscard]] bool has(std::string_view key) const;

  /// Each is empty if the key is absent, and refuses a value of another type. Text is trimmed.
  [[nodiscard]] std::optional<TomlTable> table(std::string_view key) const;
  [[nodiscard]] std::optional<std::string> text(std::string_view key) const;
  /// A list of strings, or one string.
  [[nodiscard]] std::optional<std::vector<std::string>> texts(std::string_view key,
                                                              Items items = Items::text) const;
  [[nodiscard]] std::optional<bool> flag(std::string_view key) const;
  [[nodiscard]] std::optional<std::int64_t> number(std::string_view key, std::int64_t least,
                                                   std::int64_t most) const;
  [[nodiscard]] std::optional<Duration> duration(std::string_view key, Duration least) const;
  /// A relative path starts at `folder`, and `~` is expanded.
  [[nodiscard]] std::optional<Path> path(std::string_view key, const Path& folder) const;

  [[nodiscard]] Extent extent(std::string_view key) const;
  [[nodiscard]] bool in_braces() const;

  /// "file:line" of a key, or of this table if it lacks the key.
  [[nodiscard]] std::string where(std::string_view key = {}) const;
  [[noreturn]] void refuse(std::string_view key, std::string_view message) const;

  /// Returns read(). An error from it is thrown again at `key`, after the words in `prefix`.
  template <typename Read>
  auto at(std::string_view key, std::string_view prefix, const Read& read) const {
    try {
      return read();
    } catch (const Error& error) {
      refuse(key, std::string(prefix) + error.what());
    }
  }

 private:
  struct Node;
  explicit TomlTable(std::shared_ptr<const Node> node) : node_(std::move(node)) {}
  static TomlTable parse(ByteView content, const std::string& name, bool lenient);

  std::shared_ptr<const Node> node_;
};

}  // namespace treekey
