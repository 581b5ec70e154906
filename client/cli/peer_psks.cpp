#include "client/cli/peer_psks.hpp"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>

#include "client/cli/output.hpp"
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

void copy_psk(const Psk& psk, const Path& copy, const std::string& name, const Config& config,
              const Path& config_file) {
  check_daemon_could_read_secret(config);
  const Path path = config_file.parent_path() / copy;
  if (present(path) && !holds(NamedFile{path}, psk, config)) {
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
  make_folder(path.parent_path(), 0755);
  write_file(path, format_psk(psk.bytes()).bytes(),
             {.owner = secret_owner(config_file, config.identity_file.path)});
  sync_folder_of(path);
}

void delete_unused_psk(const Path& copy, const Path& config_file) {
  const Path path = config_file.parent_path() / copy;
  if (!present(path)) return;
  PeerConfigs peers;
  try {
    peers = read_config(config_file).peers;
  } catch (const Error&) {  // the reload reports it
    return note(fmt::format("{} stays, since a broken file may name it; delete it if none does",
                            printable(path.string())));
  }
  if (std::ranges::none_of(peers, [&](const auto& peer) { return uses(peer.second, path); })) {
    delete_file(path);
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
