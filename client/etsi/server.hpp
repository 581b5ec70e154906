#pragma once

#include "client/etsi/settings.hpp"

namespace treekey::etsi {

/// Serves HTTPS until SIGTERM or SIGINT, then finishes the answers that are under way. It reloads
/// the settings at SIGHUP, and at a request on `reload_socket` unless that is empty.
void run_gateway(const SettingsSource& source, const Path& reload_socket);

/// See Service::check_daemon.
void check_daemon(const GatewayConfig& config);

}  // namespace treekey::etsi
