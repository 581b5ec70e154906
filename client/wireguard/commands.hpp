#pragma once

#include <string>

#include "common/util/clock.hpp"
#include "common/util/files.hpp"
#include "treekey/client.hpp"

/// `treekey wireguard`. docs/internals/architecture.md shows how the parts of this folder work
/// together.
namespace treekey::wireguard {

constexpr std::string_view default_state_dir = "/var/lib/treekey-wireguard";

/// How soon a signal is noticed, or a key that a reload of the interface has replaced.
constexpr std::chrono::milliseconds check_interval(500);

struct Options {
  ClientOptions client;
  std::string interface;
  Path state_dir = default_state_dir;
  Duration hold{};
};

/// Keys every tunnel of the interface that the daemon's configuration names, until a signal comes.
void serve_interface(const Options& options);
/// The tunnel that --release means.
struct ReleaseTarget {
  std::string peer;
  bool has_old_key = false;  ///< so there is nothing to do
};
/// `which` is a peer's name or a WireGuard key. Throws if no record has it.
ReleaseTarget find_release_target(const Options& options, const std::string& which);
/// For a dry run: throws if this user could not set the key or record that.
void check_may_release(const Options& options);
/// Restores the preshared key that the service found.
void release_tunnel(const Options& options, const std::string& which);
/// The form with --wg-peer: keys one tunnel whatever the other end does, until a signal comes.
void serve_one_peer(const Options& options, const std::string& peer, const std::string& wg_peer);

/// The public key of the WireGuard peer that has this key or this tunnel address.
std::string find_wireguard_peer(const std::string& key_or_address);

}  // namespace treekey::wireguard
