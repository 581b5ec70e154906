#pragma once

#include <string>
#include <string_view>

#include "common/util/wipe.hpp"

namespace treekey {

/// Without the ASCII spaces, no-break spaces and byte-order marks that pasting leaves at its ends.
std::string_view trim(std::string_view text);

/// With an ASCII space for each of the no-break and invisible spaces that web pages use.
std::string plain_spaces(std::string_view text);

std::string to_lower(std::string_view text);

/// Where the bytes of an invitation's token start in `text`, behind a prefix such as "treekey1-".
/// It is npos unless enough of them follow to tell them from a name such as "treekey1-db".
std::size_t find_token_bytes(std::string_view text);

/// Foreign text made safe for one line of a log or a terminal: bytes outside printable ASCII are
/// escaped, an invitation's token is masked, and it is cut after `limit` bytes.
std::string printable(std::string_view text, std::size_t limit = 300);

/// printable(), shorter and in double quotes.
std::string quote(std::string_view text);

/// A text file as people save it (UTF-8, UTF-16 or UTF-32 with or without a byte-order mark, any
/// line end) as UTF-8 with LF. The file may be a secret, so no copy is left behind.
WipedVector<char> decode_text(ByteView file);

inline std::string_view view(const WipedVector<char>& text) { return {text.data(), text.size()}; }

/// The candidate that `word` is most likely a misspelling of, or an empty view.
std::string_view closest(std::string_view word, std::span<const std::string_view> candidates);

}  // namespace treekey
