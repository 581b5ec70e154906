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
/// Restores the preshared key that the service found. `which` is a peer's name or a WireGuard key.
void release_tunnel(const Options& options, const std::string& which);
/// The form with --wg-peer: keys one tunnel whatever the other end does, until a signal comes.
void serve_one_peer(const Options& options, const std::string& peer, const std::string& wg_peer);

/// The public key of the WireGuard peer that has this key or this tunnel address.
std::string find_wireguard_peer(const std::string& key_or_address);

}  // namespace treekey::wireguard
