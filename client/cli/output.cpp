#include "client/cli/output.hpp"

#include <fcntl.h>
#include <unistd.h>

#include <boost/json/serialize.hpp>

#include "common/util/encoding.hpp"
#include "common/util/fail.hpp"
#include "common/util/files.hpp"
#include "common/util/log.hpp"

namespace treekey::cli {

void append_key(Text& text, const Key& key, Format format) {
  const ByteView bytes = key.secret.bytes();
  if (format == Format::raw) return append(text, as_chars(bytes));
  // The JSON is put together here so that the key is in no buffer that cannot be wiped.
  if (format == Format::json) {
    append(text, fmt::format(R"({{"peer":{},"id":"{}","bits":{},"key":")", json_string(key.peer),
                             key.id, 8 * bytes.size()));
  }
  std::string encoded = format == Format::hex ? to_hex(bytes) : to_base64(bytes);
  append(text, encoded);
  wipe(encoded);
  append(text, format == Format::json ? "\"}\n" : "\n");
}

void append(Text& text, std::string_view more) {
  text.insert(text.end(), as_bytes(more).begin(), as_bytes(more).end());
}

std::string format_table(const Rows& rows) {
  std::vector<std::size_t> widths(rows.front().size());
  for (const auto& row : rows) {
    for (std::size_t i = 0; i + 1 < row.size(); ++i)
      widths[i] = std::max(widths[i], row[i].size() + 2);
  }
  std::string text;
  for (const auto& row : rows) {
    for (std::size_t i = 0; i < row.size(); ++i) text += fmt::format("{:{}}", row[i], widths[i]);
    text += '\n';
  }
  return text;
}

std::string json_string(std::string_view text) {
  return boost::json::serialize(boost::json::string_view(text.data(), text.size()));
}

std::string json_text_or_null(std::string_view text) {
  return text.empty() ? "null" : json_string(text);
}

void reserve_standard_descriptors() {
  for (const int descriptor : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) {
    // open() takes the lowest free number, and O_PATH allows neither reading nor writing.
    if (fcntl(descriptor, F_GETFD) < 0 && open("/", O_PATH) < 0) {
      fail(ErrorCode::failed, "cannot reserve descriptor {}: {}", descriptor, errno_text());
    }
  }
}

void fail_to_print() {
  fail(ErrorCode::failed, "cannot write to standard output: {}", errno_text());
}

void print(ByteView bytes) {
  if (!write_all(STDOUT_FILENO, bytes)) fail_to_print();
}

void print_line(std::string_view line) { print(as_bytes(fmt::format("{}\n", line))); }

void note(std::string_view message) { log::write(log::Level::info, message); }

}  // namespace treekey::cli
