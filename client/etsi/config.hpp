#pragma once

#include <map>
#include <set>
#include <string>

#include "common/config/address.hpp"
#include "common/config/named_file.hpp"
#include "common/util/clock.hpp"

namespace treekey::etsi {

constexpr std::string_view default_gateway_file = "/etc/treekey/etsi/gateway.toml";
constexpr std::uint16_t default_gateway_port = 8443;
/// Below the 10 s after which most clients give up, so that they see the 503.
constexpr Duration default_timeout = std::chrono::seconds(5);
/// In bytes. Two SAE IDs must fit one label.
constexpr std::size_t max_id_size = 120;

struct GatewayConfig {
  Address listen{"::", default_gateway_port};
  Path socket;  ///< if empty, the client library finds the daemon
  std::string kme_id;
  NamedFile certificate;
  NamedFile private_key;
  NamedFile client_ca;
  Path secrets_dir;  ///< empty if there is none
  std::set<std::string> local_saes;
  std::map<std::string, std::string> remote_saes;  ///< SAE ID to the peer that serves it
  Duration timeout = default_timeout;
  Duration idle_timeout = std::chrono::seconds(60);
  std::size_t max_connections = 256;
};

GatewayConfig load_gateway_config(const Path& file);

/// An IP address, with a port unless it is the default.
Address parse_listen(std::string_view text);

}  // namespace treekey::etsi
