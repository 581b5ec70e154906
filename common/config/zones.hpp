#pragma once

#include <optional>
#include <string>

#include "common/config/address.hpp"

/// The zone of an IPv6 address is the "eth0" of "fe80::1%eth0": the interface of this host on which
/// a link-local address is valid.
namespace treekey {

/// Empty if no interface has this index.
std::string interface_name(unsigned index);

/// Throws for a link-local address with no zone, which no host can use. An unknown zone passes,
/// since its interface may come later.
void check_zone_is_given(const Address& address);

/// The cause and the remedy, if a zone that is missing or unknown makes `host` unusable at present.
std::optional<std::string> find_zone_problem(const std::string& host);

}  // namespace treekey
