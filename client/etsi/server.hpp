#pragma once

#include "client/etsi/tls.hpp"

namespace treekey::etsi {

/// Serves HTTPS until SIGTERM or SIGINT, then finishes the answers that are under way.
void run_gateway(const GatewayConfig& config, const TlsContext& tls);

/// See Service::check_daemon.
void check_daemon(const GatewayConfig& config);

}  // namespace treekey::etsi
