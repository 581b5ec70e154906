#pragma once

#include <vector>

#include "common/config/address.hpp"

/// What a token says about this host unless the operator says otherwise.
namespace treekey::cli {

/// Whether it stands for all of a host's addresses.
bool is_wildcard(const Address& address);

/// The first label of the host's name, or a stand-in if that cannot name a peer.
std::string suggest_own_name();

/// Where another host may reach a daemon that listens on `listen`, the likeliest first: this host's
/// name, its public addresses, and its private ones. Loopback, link-local and WireGuard addresses
/// are left out, unless `listen` names nothing else.
std::vector<Address> find_own_addresses(const std::vector<Address>& listen);

}  // namespace treekey::cli
