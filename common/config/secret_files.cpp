#include "common/config/secret_files.hpp"

#include <unistd.h>

#include <algorithm>
#include <cstdlib>

#include "common/util/encoding.hpp"
#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey {
namespace {

Path credentials_folder() {
  const char* folder = secure_getenv("CREDENTIALS_DIRECTORY");
  return folder != nullptr ? folder : "";
}

bool is_credential(const Path& path) {
  std::error_code unrelated;
  return std::filesystem::equivalent(path.parent_path(), credentials_folder(), unrelated);
}

/// Links are followed: Kubernetes reaches each file through one, and none may lead out.
bool lies_in(const Path& file, const Path& folder) {
  std::error_code absent;
  const Path outer = std::filesystem::canonical(folder, absent);
  const Path inner = std::filesystem::canonical(file, absent);
  return !outer.empty() && std::ranges::mismatch(outer, inner).in1 == outer.end();
}

WipedVector<char> trimmed_lines(ByteView content, std::string_view name) {
  WipedVector<char> decoded;
  try {
    decoded = decode_text(content);
  } catch (const Error& error) {
    reject("cannot read {}: {}", name, error.what());
  }
  WipedVector<char> text;
  for (std::string_view rest = trim(view(decoded)); !rest.empty();) {
    const std::string_view line = rest.substr(0, rest.find('\n'));
    text.insert(text.end(), trim(line).begin(), trim(line).end());
    text.push_back('\n');
    rest = trim(rest.substr(line.size()));
  }
  return text;
}

/// Joins the lines that `base64` and `xxd` wrap, and the groups that `od` prints.
WipedVector<char> without(std::string_view separators, std::string_view text) {
  WipedVector<char> rest;
  std::ranges::copy_if(text, std::back_inserter(rest),
                       [&](char c) { return separators.find(c) == std::string_view::npos; });
  return rest;
}

/// Empty unless `text` is hexadecimal, perhaps after "0x" or with colons between its bytes.
WipedVector<char> hex_digits_in(std::string_view text) {
  if (text.starts_with("0x") || text.starts_with("0X")) text.remove_prefix(2);
  WipedVector<char> digits = without("\n :", text);
  const auto is_digit = [](unsigned char c) { return std::isxdigit(c) != 0; };
  return std::ranges::all_of(digits, is_digit) ? digits : WipedVector<char>();
}

// Hexadecimal digits are base64 digits too, but a PSK has 64 of the first or 43 of the second.
Secret decode_psk(const WipedVector<char>& text, std::string_view name) {
  constexpr std::string_view remedy =
      R"(a PSK is 32 bytes in base64 or hex, so make one with "treekey genpsk" and give it to )"
      "both hosts";
  std::optional<Secret> psk = from_base64(view(without("\n", view(text))));
  if (psk && psk->size() == Psk::size) return std::move(*psk);
  const WipedVector<char> hex = hex_digits_in(view(text));
  if (hex.size() == 2 * Psk::size) return from_hex(view(hex)).value();
  if (!hex.empty()) {
    reject("{} holds {} hex digits, not {}; {}", name, hex.size(), 2 * Psk::size, remedy);
  }
  if (psk) reject("{} holds {} bytes, not {}; {}", name, psk->size(), Psk::size, remedy);
  if (const auto lines = std::ranges::count(text, '\n'); lines > 1) {
    reject("{} has {} lines, which are not one value in base64 or hex; leave only the PSK in it",
           name, lines);
  }
  reject("{} is not base64 or hex; {}", name, remedy);
}

Identity read_identity(const Path& path, const Path& secrets_dir, std::string_view remedy) {
  const WipedVector<char> text = read_secret_file(path, secrets_dir);
  try {
    return Identity::from_pem(view(text));
  } catch (const Error& error) {
    if (error.code() != ErrorCode::invalid) throw;  // OpenSSL's fault, not the file's
    reject("{} {}; restore it, or {}", printable(path.string()), error.what(), remedy);
  }
}

}  // namespace

WipedVector<char> read_secret_file(const Path& path, const Path& secrets_dir) {
  const FileContent file = read_file(path, max_secret_file_size);
  const std::string name = printable(path.string());
  // systemd grants a credential through an ACL, which shows in the mode as group access.
  const mode_t forbidden = is_credential(path) ? 007 : 077;
  if ((file.mode & forbidden) != 0 && !lies_in(path, secrets_dir)) {
    reject(
        "{0} is open to other users (mode {1:04o}); if a platform mounts it, name its folder as "
        "secrets_dir, and otherwise run: chmod 600 {0}",
        name, file.mode);
  }
  return trimmed_lines(file.bytes, name);
}

Path prefer_credential(const Path& path) {
  if (credentials_folder().empty()) return path;
  const Path credential = credentials_folder() / path.filename();
  return access(credential.c_str(), F_OK) == 0 ? credential : path;
}

bool is_managed(const Path& path, const Path& secrets_dir) {
  return is_credential(path) || lies_in(path, secrets_dir);
}

Identity load_identity(const Path& path, const Path& secrets_dir) {
  if (access(path.c_str(), F_OK) != 0 && errno == ENOENT) {
    reject(R"(there is no identity at {}; create one with "treekey init")",
           printable(path.string()));
  }
  return read_identity(path, secrets_dir, R"(move it away and run "treekey init")");
}

// Where the identity is a credential, its configured folder may be closed to the daemon. So any
// failure to find the file means that there is none.
std::optional<Identity> load_next_identity(const Path& path, const Path& secrets_dir) {
  if (access(path.c_str(), F_OK) != 0) return std::nullopt;
  return read_identity(path, secrets_dir, R"(run "treekey identity cancel")");
}

Secret load_psk(const Path& path, const Path& secrets_dir) {
  return decode_psk(read_secret_file(path, secrets_dir), printable(path.string()));
}

Secret parse_psk(ByteView content, std::string_view name) {
  return decode_psk(trimmed_lines(content, name), name);
}

Secret format_psk(ByteView psk) {
  std::string text = to_base64(psk);
  Secret line(text.size() + 1);
  *std::ranges::copy(as_bytes(text), line.writable().begin()).out = '\n';
  wipe(text);
  return line;
}

}  // namespace treekey
