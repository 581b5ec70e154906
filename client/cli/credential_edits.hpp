#pragma once

#include "client/cli/commands.hpp"
#include "client/cli/running_daemon.hpp"

namespace treekey::cli {

/// The peer that has this public key and another name than `name`, or null.
const PeerConfig* other_peer_with(const PublicKey& key, const std::string& name,
                                  const Config& config);
/// Whether it is the key of this host's identity or next identity, as far as this user can tell.
bool is_own_key(const PublicKey& key, const Config& config, const RunningDaemon& daemon);

/// The credentials that `peer add`, `set` or `ensure` is to write. What is absent stays as it is.
struct CredentialEdits {
  /// From the options. This may read standard input, so call it before taking any lock.
  explicit CredentialEdits(const Arguments& arguments);

  /// Throws for a public key that somebody else has, and for a PSK that is no secret.
  void check(const Config& config, const std::string& name, const RunningDaemon& daemon) const;
  /// Adds the values in use, where they are not the configured ones.
  void adopt(const Config& config, const PeerConfig& peer, const RunningDaemon& daemon);
  /// Throws if this would add a credential beside an invitation that is still open.
  void check_join_has_finished(const Config& config, const PeerConfig& peer) const;
  /// Throws if this would take out a declared value that is in use and is recorded nowhere else.
  void check_keeps_values_in_use(const Config& config, const PeerConfig& peer,
                                 const RunningDaemon& daemon) const;
  /// Throws if the PSK would stay in use without psk_file, as one from a join does.
  void check_psk_can_be_dropped(const Config& config, PeerConfig peer) const;
  /// Has a declared next value taken out if it is being put in place, or if the credential is being
  /// revoked, which the next value would otherwise undo.
  void drop_moot_next_values(const Config& config, const PeerConfig& peer);
  /// What to tell the user if a value is retired, since writing it does not bring it back.
  [[nodiscard]] std::vector<std::string> remarks_on_retired_values(const Config& config,
                                                                   const PeerConfig& peer) const;
  /// Whether a public key or PSK is new to the pair, so that the daemon wipes its keys.
  [[nodiscard]] bool revokes(const Config& config, const PeerConfig& peer) const;

  std::optional<PublicKey> key;
  std::optional<PublicKey> next_key;
  Psk psk;
  Psk next_psk;
  bool drops_psk = false;
  bool drops_next_key = false;
  bool drops_next_psk = false;

 private:
  [[nodiscard]] bool revokes_key(const Config& config, const PeerConfig& peer) const;
  [[nodiscard]] bool revokes_psk(const Config& config, const PeerConfig& peer) const;
};

}  // namespace treekey::cli
