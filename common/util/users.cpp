#include "common/util/users.hpp"

#include <grp.h>
#include <pwd.h>
#include <unistd.h>

#include <charconv>

#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey {
namespace {

namespace fs = std::filesystem;

/// Calls getpwnam_r or one like it, and copies a field of the entry as a `Result`.
template <typename Result, typename Entry, typename Key, typename Field>
std::optional<Result> look_up(int (*get)(Key, Entry*, char*, std::size_t, Entry**),
                              std::type_identity_t<Key> key, Field Entry::* field) {
  Entry entry{};
  Entry* found = nullptr;
  std::vector<char> buffer(1024);
  while (get(key, &entry, buffer.data(), buffer.size(), &found) == ERANGE) {
    buffer.resize(2 * buffer.size());
  }
  if (found == nullptr) return std::nullopt;
  return Result(entry.*field);
}

std::optional<fs::path> home_of(const std::string& user) {
  if (!user.empty()) return look_up<fs::path>(getpwnam_r, user.c_str(), &passwd::pw_dir);
  const char* variable = secure_getenv("HOME");
  if (variable != nullptr && *variable != '\0') return variable;
  return look_up<fs::path>(getpwuid_r, geteuid(), &passwd::pw_dir);
}

}  // namespace

std::optional<id_t> parse_id(std::string_view text) {
  id_t id = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), id);
  if (error != std::errc() || end != text.end() || id == static_cast<id_t>(-1)) return std::nullopt;
  return id;
}

std::string user_name(uid_t user) {
  return look_up<std::string>(getpwuid_r, user, &passwd::pw_name).value_or(std::to_string(user));
}

std::optional<uid_t> find_user(const std::string& name) {
  const auto named = look_up<uid_t>(getpwnam_r, name.c_str(), &passwd::pw_uid);
  return named ? named : parse_id(name);
}

std::optional<gid_t> find_group(const std::string& name) {
  const auto named = look_up<gid_t>(getgrnam_r, name.c_str(), &group::gr_gid);
  return named ? named : parse_id(name);
}

std::vector<gid_t> groups_of(uid_t user) {
  const auto primary = look_up<gid_t>(getpwuid_r, user, &passwd::pw_gid);
  if (!primary) return {};
  std::vector<gid_t> groups;
  int count = 0;
  while (getgrouplist(user_name(user).c_str(), *primary, groups.data(), &count) < 0) {
    groups.resize(count);
  }
  groups.resize(count);
  return groups;
}

fs::path expand_home(const fs::path& path, const fs::path& folder) {
  fs::path literal = folder / path;
  const std::string& text = path.native();
  if (!text.starts_with('~') || access(literal.c_str(), F_OK) == 0) return literal;
  const std::size_t slash = std::min(text.find('/'), text.size());
  const std::optional<fs::path> home = home_of(text.substr(1, slash - 1));
  if (home) return home->string() + text.substr(slash);
  if (slash == 1) reject("this user has no home folder for {}; give the full path", quote(text));
  return literal;
}

}  // namespace treekey
