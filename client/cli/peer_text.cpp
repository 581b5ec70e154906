#include "client/cli/peer_text.hpp"

#include <fmt/ranges.h>

#include <sstream>

#include "common/util/text.hpp"

namespace treekey::cli {
namespace {

/// In UTF-8, a byte of the form 10xxxxxx continues a character.
std::size_t offset_of(std::string_view line, std::size_t character) {
  std::size_t offset = 0;
  for (; offset < line.size(); ++offset) {
    if ((line[offset] & 0xc0) != 0x80 && character-- == 0) break;
  }
  return offset;
}

std::string indent_of(const std::string& line) {
  return line.substr(0, line.find_first_not_of(" \t"));
}

std::string_view identifying_key(const TomlTable& peer) {
  return peer.has("public_key") ? "public_key" : "invitation";
}

std::vector<std::string> other_keys(const TomlTable& table, std::string_view key) {
  std::vector<std::string> keys = table.keys();
  std::erase(keys, key);
  return keys;
}

}  // namespace

PeerText::PeerText(const Path& file, std::string peer)
    : file_(printable(file.string())), peer_(std::move(peer)) {
  const FileContent content = read_file(file, TomlTable::max_file_size);
  line_end_ = as_chars(content.bytes).find("\r\n") != std::string_view::npos ? "\r\n" : "\n";
  std::istringstream text{std::string(view(decode_text(content.bytes)))};
  for (std::string line; std::getline(text, line);) lines_.push_back(line);
}

void PeerText::set(std::string_view key, const std::optional<std::string>& value) {
  const TomlTable old = parse();
  if (old.has(key)) {
    const TomlTable::Extent at = old.extent(key);
    // Comments inside a list of several lines move above it.
    std::vector<std::string> comments;
    for (std::size_t line = at.value.line; line < at.end.line; ++line) {
      const std::string text = line == at.value.line ? after(at.value) : lines_.at(line);
      if (const std::size_t mark = text.find('#'); mark != std::string::npos) {
        comments.push_back(indent_of(lines_.at(at.key.line)) + text.substr(mark));
      }
    }
    if (value) {
      replace(at.value.line, at.end.line, before(at.value) + *value + after(at.end));
    } else {
      remove(old, key);
    }
    lines_.insert(lines_.begin() + static_cast<std::ptrdiff_t>(at.key.line), comments.begin(),
                  comments.end());
  } else if (value) {
    add(old, key, *value);
  }
  const auto as_meant = [&] {
    try {
      const TomlTable changed = parse();
      return changed.has(key) == value.has_value() &&
             other_keys(changed, key) == other_keys(old, key);
    } catch (const Error&) {
      return false;
    }
  };
  if (as_meant()) return;
  old.refuse(
      key, fmt::format(R"(cannot change {} in this layout; edit the file and run "treekey reload")",
                       key));
}

std::string PeerText::whole() const {
  return fmt::format("{}{}", fmt::join(lines_, line_end_), line_end_);
}

TomlTable PeerText::parse() const {
  const std::optional<TomlTable> peers = TomlTable::parse(as_bytes(whole()), file_).table("peers");
  std::optional<TomlTable> table = peers ? peers->table(peer_) : std::nullopt;
  if (!table || !table->has(identifying_key(*table))) {
    reject("{} has just changed; try again", file_);
  }
  return *table;
}

// A new setting goes behind the one that every peer has, and is written like it.
void PeerText::add(const TomlTable& table, std::string_view key, const std::string& value) {
  const TomlTable::Extent at = table.extent(identifying_key(table));
  const std::string setting = fmt::format("{} = {}", key, value);
  if (table.in_braces()) {
    return replace(at.end.line, at.end.line, before(at.end) + ", " + setting + after(at.end));
  }
  const std::string line = indent_of(lines_.at(at.key.line)) + before(at.key) + setting;
  lines_.insert(lines_.begin() + static_cast<std::ptrdiff_t>(at.end.line) + 1, line);
}

void PeerText::remove(const TomlTable& table, std::string_view key) {
  const TomlTable::Extent at = table.extent(key);
  const std::string head = before(at.key);
  const std::string tail(trim(after(at.end)));
  const std::string rest = !table.in_braces()      ? tail
                           : tail.starts_with(',') ? head + std::string(trim(tail.substr(1)))
                                                   : head.substr(0, head.rfind(',')) + ' ' + tail;
  replace(at.key.line, at.end.line, rest);
}

std::string PeerText::before(Place place) const {
  const std::string line = TomlTable::plain_line(lines_.at(place.line));
  return line.substr(0, offset_of(line, place.character));
}

std::string PeerText::after(Place place) const {
  return TomlTable::plain_line(lines_.at(place.line)).substr(before(place).size());
}

void PeerText::replace(std::size_t first, std::size_t last, const std::string& text) {
  const std::string indent = indent_of(lines_.at(first));
  const auto at = lines_.erase(lines_.begin() + static_cast<std::ptrdiff_t>(first),
                               lines_.begin() + static_cast<std::ptrdiff_t>(last) + 1);
  if (!text.empty()) lines_.insert(at, indent + text);
}

}  // namespace treekey::cli
