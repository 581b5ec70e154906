#pragma once

#include "common/config/config.hpp"

/// The copies of PSKs that the `peer` commands keep in peers.d.
namespace treekey::cli {

/// A peer's own files in peers.d, as paths from the main file's folder.
struct PeerFiles {
  explicit PeerFiles(const std::string& name);

  Path entry;
  Path psk;
  Path next_psk;
};

/// From the file that `option` names, or from standard input for "-". No PSK if there is no file.
Psk read_psk(const std::optional<std::string>& file, std::string_view option);

/// Writes `psk` to `copy`, which is one of the peer's PeerFiles. It replaces no PSK but the named
/// peer's own.
void copy_psk(const Psk& psk, const Path& copy, const std::string& name, const Config& config,
              const Path& config_file);
/// Deletes one of a peer's PeerFiles, unless some peer uses it or a broken file may.
void delete_unused_psk(const Path& copy, const Path& config_file);
/// False too if the file cannot be read.
bool holds(const std::optional<NamedFile>& file, const Psk& psk, const Config& config);

}  // namespace treekey::cli
