#pragma once

#include "client/cli/commands.hpp"
#include "common/util/wipe.hpp"

namespace treekey::cli {

using Text = WipedVector<std::uint8_t>;

/// Adds a key as one line, or as bare bytes for Format::raw.
void append_key(Text& text, const Key& key, Format format);
void append(Text& text, std::string_view more);

using Rows = std::vector<std::vector<std::string>>;
/// In columns, with two spaces between them.
std::string format_table(const Rows& rows);
constexpr std::string_view no_peers =
    "No peers. Add one with \"treekey invite\", \"treekey join\" or \"treekey peer add\".\n";

/// A JSON string, with its quotes.
std::string json_string(std::string_view text);
/// The same, or null for an empty text.
std::string json_text_or_null(std::string_view text);

/// Makes each use of a closed standard descriptor fail. Otherwise the next file or socket to be
/// opened would take its number, and receive the keys. Call it first in main().
void reserve_standard_descriptors();

/// Throws the error for a write to standard output that has just failed.
[[noreturn]] void fail_to_print();
/// Writes to standard output with no buffer in between, so nothing waits there or stays behind.
void print(ByteView bytes);
void print_line(std::string_view line);

/// Tells the person something on standard error, unless that is full.
void note(std::string_view message);

}  // namespace treekey::cli
