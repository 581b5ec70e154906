#pragma once

#include "client/etsi/tls.hpp"

namespace treekey::etsi {

/// The configuration file, and the options that override it unless they are empty.
struct SettingsSource {
  std::string file{default_gateway_file};
  std::string listen;
  std::string socket;
};

/// The configuration and the certificates that are in force.
class Settings {
 public:
  /// Accepts certificates that are out of date: the clock may be wrong at boot, and some clients do
  /// not check the gateway's certificate.
  explicit Settings(SettingsSource source);

  /// Both references stay good across a reload, which replaces the objects' content.
  [[nodiscard]] const GatewayConfig& config() const { return config_; }
  [[nodiscard]] const TlsContext& tls() const { return tls_; }

  /// Reads every file again. If it throws, nothing has changed. A `credential` is kept for later
  /// reloads.
  void reload(std::optional<FreshCredential> credential);

  /// Logs each certificate that is out of date or soon will be: when that is news, and then daily.
  void log_date_problems();

 private:
  SettingsSource source_;
  std::optional<FreshCredential> credential_;
  GatewayConfig config_;
  TlsContext tls_;
  std::map<std::string, Time> logged_at_;  ///< for each message about a date
};

}  // namespace treekey::etsi
