#pragma once

#include "client/cli/peer_entries.hpp"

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

/// Has `psk`, if there is one, written to `copy`, unless it is there. `copy` is one of the peer's
/// PeerFiles. It replaces no PSK but the named peer's own.
void plan_psk_copy(Plan& plan, const Psk& psk, const Path& copy, const std::string& name,
                   const Config& config, const Path& config_file);
/// Has these of a peer's PeerFiles deleted, unless some peer uses them once `entry` has its new
/// text, or a broken file may.
void plan_deleting_unused_psks(Plan& plan, const std::vector<Path>& copies, const EntryText& entry,
                               const Path& config_file, const Plan::Handler& on_failure = {});
/// False too if the file cannot be read.
bool holds(const std::optional<NamedFile>& file, const Psk& psk, const Config& config);

}  // namespace treekey::cli
