#include "client/cli/peer_psks.hpp"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>

#include "client/cli/setup.hpp"
#include "common/config/secret_files.hpp"
#include "common/util/text.hpp"
#include "common/util/users.hpp"

namespace treekey::cli {
namespace {

bool is_same_file(const std::optional<NamedFile>& named, const Path& file) {
  std::error_code absent;
  return named && std::filesystem::equivalent(named->path, file, absent);
}

bool uses(const PeerConfig& peer, const Path& psk) {
  return is_same_file(peer.psk_file, psk) || is_same_file(peer.next_psk_file, psk);
}

bool belongs_to(const std::optional<Owner>& owner, const Path& file) {
  struct stat status{};
  return !owner || (stat(file.c_str(), &status) == 0 && status.st_uid == owner->user);
}

}  // namespace

PeerFiles::PeerFiles(const std::string& name)
    : entry(Path(peers_folder_name) / (name + ".toml")),
      psk(Path(peers_folder_name) / (name + ".psk")),
      next_psk(Path(peers_folder_name) / (name + ".psk.next")) {}

Psk read_psk(const std::optional<std::string>& file, std::string_view option) {
  if (!file) return {};
  const std::string shown = fmt::format("the file given to {}", option);  // it may be a pasted PSK
  const Descriptor opened(*file == "-" ? dup(STDIN_FILENO)
                                       : open(expand_home(*file).c_str(), O_RDONLY | O_CLOEXEC));
  if (!opened) reject("cannot read {}: {}; check the path", shown, errno_text());
  return Psk(parse_psk(read_all(opened.get(), shown, max_secret_file_size), printable(*file)));
}

void plan_psk_copy(Plan& plan, const Psk& psk, const Path& copy, const std::string& name,
                   const Config& config, const Path& config_file) {
  if (!psk.exists()) return;
  const Path path = config_file.parent_path() / copy;
  const std::optional<Owner> owner = secret_owner(config_file, config.identity_file.path);
  const bool is_there = holds(NamedFile{path}, psk, config);
  check_daemon_could_read_secret(config);
  if (is_there && belongs_to(owner, path)) return;
  if (present(path) && !is_there) {
    const std::string shown = printable(path.string());
    for (const auto& [other, peer] : config.peers) {
      if (other == name || !uses(peer, path)) continue;
      reject(R"({0} holds the PSK of {1}; first run "treekey peer set {1} --{2}psk-file {0}")",
             shown, other, is_same_file(peer.psk_file, path) ? "" : "next-");
    }
    const auto own = config.peers.find(name);
    const bool as_next = copy == PeerFiles(name).next_psk;
    if (own == config.peers.end() ||
        !is_same_file(as_next ? own->second.next_psk_file : own->second.psk_file, path) ||
        is_same_file(as_next ? own->second.psk_file : own->second.next_psk_file, path)) {
      reject("{} holds another PSK; move it away first", shown);
    }
  }
  plan.make_folder(path.parent_path(), 0755);
  plan.write(path, format_psk(psk.bytes()).bytes(), {.owner = owner});
}

void plan_deleting_unused_psks(Plan& plan, const std::vector<Path>& copies, const EntryText& entry,
                               const Path& config_file, const Plan::Handler& on_failure) {
  for (const Path& copy : copies) {
    const Path path = config_file.parent_path() / copy;
    if (!present(path)) continue;
    try {
      const auto uses_it = [&](const auto& peer) { return uses(peer.second, path); };
      if (std::ranges::none_of(read_peers_with(entry, config_file), uses_it))
        plan.remove(path, on_failure);
    } catch (const Error&) {  // the reload reports it
      plan.add_note(fmt::format("{} stays, since a broken file may name it; delete it if none does",
                                printable(path.string())));
    }
  }
}

bool holds(const std::optional<NamedFile>& file, const Psk& psk, const Config& config) {
  try {
    return file && Psk(load_psk(file->path, config.secrets_dir)) == psk;
  } catch (const Error&) {
    return false;
  }
}

}  // namespace treekey::cli
