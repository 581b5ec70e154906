#pragma once

#include "daemon/engine/control/services.hpp"

namespace treekey {

/// The answer to a StatusRequest, with a reply for each frame. It holds the peer named `only`, or
/// else every peer that the caller may see.
std::vector<v1::Reply> report_status(const Services& services, const Caller& caller,
                                     const std::string& only);

/// Why a peer has given no key in time, as far as the caller may know that.
std::string explain_timeout(const Services& services, const Caller& caller, const Peer& peer);

}  // namespace treekey
