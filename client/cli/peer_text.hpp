#pragma once

#include "common/config/toml_table.hpp"

namespace treekey::cli {

/// The file that defines a peer, for changing single settings. Comments and all other lines stay.
class PeerText {
 public:
  PeerText(const Path& file, std::string peer);

  /// `value` is TOML. Without one, the setting goes. Throws if the file is laid out in a way that
  /// this cannot change safely.
  void set(std::string_view key, const std::optional<std::string>& value);
  /// In UTF-8, with the file's line ends.
  [[nodiscard]] std::string whole() const;

 private:
  using Place = TomlTable::Place;

  [[nodiscard]] TomlTable parse() const;
  void add(const TomlTable& table, std::string_view key, const std::string& value);
  void remove(const TomlTable& table, std::string_view key);
  /// The parts of a line on either side of a place.
  [[nodiscard]] std::string before(Place place) const;
  [[nodiscard]] std::string after(Place place) const;
  /// Puts `text`, indented like the first, in place of these lines. An empty text leaves no line.
  void replace(std::size_t first, std::size_t last, const std::string& text);

  std::string file_;
  std::string peer_;
  std::vector<std::string> lines_;
  std::string_view line_end_;
};

}  // namespace treekey::cli
