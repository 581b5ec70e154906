#pragma once

#include <string>
#include <vector>

#include "proto/control.pb.h"

/// What `treekey check` concludes from the daemon's status.
namespace treekey::cli {

/// Each stage can work only if the stages before it do.
enum class Stage { daemon, name_lookup, connection, identity, psk, settings, key, tunnel };

struct Finding {
  Stage stage;
  std::string problem;
  std::string remedy;
};

/// The project's errors have the form "cause; remedy". `usual_remedy` is for an error without one.
Finding finding_from(Stage stage, const std::string& error, std::string_view usual_remedy);

struct Diagnosis {
  std::vector<Finding> failures;  ///< for a peer at most one, at the first stage that fails
  std::vector<Finding> warnings;  ///< these leave the exit code 0
};

/// What concerns no single peer, such as a broken file.
Diagnosis diagnose_host(const v1::StatusReply& status);
Diagnosis diagnose_peer(const v1::StatusReply& status, const v1::PeerReport& peer);

}  // namespace treekey::cli
