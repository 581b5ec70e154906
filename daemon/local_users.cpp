#include "daemon/local_users.hpp"

#include <pwd.h>
#include <sys/stat.h>

#include <cstdio>
#include <cstdlib>
#include <fstream>
#include <limits>

#include "common/util/fail.hpp"
#include "common/util/log.hpp"
#include "common/util/users.hpp"

namespace treekey {
namespace {

constexpr const char* password_file = "/etc/passwd";
constexpr const char* subuid_file = "/etc/subuid";
constexpr id_t usual_overflow_id = 65534;

/// See user_namespaces(7). A kernel without them has no such map.
std::optional<id_t> overflow_id_if_partial(const char* map_file, const char* overflow_file) {
  std::ifstream map(map_file);
  if (!map) return std::nullopt;
  std::uint64_t mapped = 0;
  for (std::uint64_t inside = 0, outside = 0, count = 0; map >> inside >> outside >> count;) {
    mapped += count;
  }
  if (mapped >= std::numeric_limits<id_t>::max()) return std::nullopt;
  id_t overflow = 0;
  return std::ifstream(overflow_file) >> overflow ? overflow : usual_overflow_id;
}

/// Whether a file that would not open is settled until it changes. A lack of descriptors passes.
bool is_lasting(int error) { return error == ENOENT || error == EACCES; }

/// As newuidmap reads it, which takes hexadecimal and octal too.
uid_t to_uid(const std::string& text) {
  return static_cast<uid_t>(std::min<unsigned long long>(std::strtoull(text.c_str(), nullptr, 0),
                                                         std::numeric_limits<uid_t>::max()));
}

}  // namespace

LocalUsers::LocalUsers()
    : overflow_user_(overflow_id_if_partial("/proc/self/uid_map", "/proc/sys/kernel/overflowuid")),
      overflow_group_(
          overflow_id_if_partial("/proc/self/gid_map", "/proc/sys/kernel/overflowgid")) {
  refresh();
}

Caller LocalUsers::identify(uid_t user, std::vector<gid_t> groups) {
  // The namespace may map this number too, but such a caller looks the same as an unmapped one.
  if (user == overflow_user_) return {.user = user, .unmapped = true};
  refresh();
  Caller caller{.user = user, .groups = std::move(groups)};
  if (overflow_group_) std::erase(caller.groups, *overflow_group_);
  if (const auto name = names_.find(user); name != names_.end()) {
    caller.name = name->second;
    return caller;  // an account that lies in somebody's range must not gain that user's rules
  }
  for (const Range& range : ranges_) {
    if (user < range.first || user - range.first >= range.count) continue;
    const auto local = users_by_name_.find(range.owner);
    const std::optional<uid_t> owner =
        local != users_by_name_.end() ? local->second : parse_id(range.owner);
    caller.owners.push_back(owner ? std::to_string(*owner) : range.owner);
    if (!caller.owners_account) caller.owners_account = owner.value_or(range.first);
  }
  return caller;
}

LocalUsers::Version LocalUsers::version_of(const char* file) {
  struct stat status{};
  if (stat(file, &status) != 0) return {};
  return {static_cast<std::int64_t>(status.st_ino), status.st_size, status.st_ctim.tv_sec,
          status.st_ctim.tv_nsec};
}

void LocalUsers::refresh() {
  const Version names = version_of(password_file);
  if (names != names_version_ && read_names()) names_version_ = names;
  const Version ranges = version_of(subuid_file);
  if (ranges != ranges_version_ && read_ranges()) ranges_version_ = ranges;
}

bool LocalUsers::read_names() {
  std::FILE* file = std::fopen(password_file, "re");
  if (file == nullptr) return is_lasting(errno);
  names_.clear();
  users_by_name_.clear();
  while (const passwd* entry = fgetpwent(file)) {
    names_.emplace(entry->pw_uid, entry->pw_name);
    users_by_name_.emplace(entry->pw_name, entry->pw_uid);
  }
  static_cast<void>(std::fclose(file));
  return true;
}

// Each line is OWNER:FIRST:COUNT; see subuid(5).
bool LocalUsers::read_ranges() {
  std::ifstream file(subuid_file);
  if (!file) {
    const int error = errno;
    if (error == ENOENT) ranges_.clear();
    if (error == EACCES) {
      log::say(log::Level::warning,
               "cannot read {0}, so access rules cannot follow a user into a rootless container; "
               "run: sudo chmod 644 {0}",
               subuid_file);
    }
    return is_lasting(error);
  }
  ranges_.clear();
  for (std::string line; std::getline(file, line);) {
    const std::size_t first = line.find(':');
    const std::size_t second = line.find(':', first + 1);
    if (line.starts_with('#') || second == std::string::npos) continue;
    ranges_.push_back(
        {line.substr(0, first), to_uid(line.substr(first + 1)), to_uid(line.substr(second + 1))});
  }
  return true;
}

}  // namespace treekey
