#pragma once

#include "client/cli/commands.hpp"
#include "client/cli/running_daemon.hpp"

namespace treekey::cli {

/// The credentials that `peer add` or `peer set` is to write. What is absent stays as it is.
struct CredentialEdits {
  /// From the options. This may read standard input, so call it before taking any lock.
  explicit CredentialEdits(const Arguments& arguments);

  /// Throws for a public key that somebody else has, and for a PSK that is no secret.
  void check(const Config& config, const std::string& name, const RunningDaemon& daemon) const;
  /// Adds the values in use, where they are not the configured ones.
  void adopt(const Config& config, const PeerConfig& peer, const RunningDaemon& daemon);
  /// Has a declared next value taken out, if that value is being put in place.
  void drop_fulfilled_next_values(const Config& config, const PeerConfig& peer);
  /// Whether a public key or PSK is new to the pair, so that the daemon wipes its keys.
  [[nodiscard]] bool revokes(const Config& config, const PeerConfig& peer) const;

  std::optional<PublicKey> key;
  std::optional<PublicKey> next_key;
  Psk psk;
  Psk next_psk;
  bool drops_next_key = false;
  bool drops_next_psk = false;
};

}  // namespace treekey::cli
