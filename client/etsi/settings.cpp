#include "client/etsi/settings.hpp"

#include "common/util/fail.hpp"
#include "common/util/log.hpp"
#include "common/util/text.hpp"
#include "common/util/users.hpp"

namespace treekey::etsi {
namespace {

constexpr Duration reminder_interval = std::chrono::days(1);

GatewayConfig load_with_overrides(const SettingsSource& source) {
  GatewayConfig config = load_gateway_config(expand_home(source.file));
  if (!source.listen.empty()) config.listen = parse_listen(source.listen);
  if (!source.socket.empty()) config.socket = source.socket;
  return config;
}

}  // namespace

Settings::Settings(SettingsSource source)
    : source_(std::move(source)), config_(load_with_overrides(source_)), tls_(config_, {}) {}

void Settings::reload(std::optional<FreshCredential> credential) {
  GatewayConfig config = load_with_overrides(source_);
  if (config.listen != config_.listen) {
    reject("{}: listen has changed, which takes a restart of treekey-etsi; nothing was reloaded",
           printable(source_.file));
  }
  if (credential && !credential->replaces(config.private_key.path)) credential.reset();
  TlsContext tls(config, credential ? credential : credential_);
  // A certificate that is in use already must not hold up other changes, such as an SAE's removal.
  for (const DateProblem& problem : tls.date_problems(current_date())) {
    if (problem.fatal && !tls_.contains(problem.certificate)) reject("{}", problem.message);
  }
  config_ = std::move(config);
  tls_ = std::move(tls);
  if (credential) credential_ = std::move(credential);
  logged_at_.clear();
}

void Settings::log_date_problems() {
  const Time now = BootClock::now();
  std::erase_if(logged_at_,
                [&](const auto& entry) { return now - entry.second >= reminder_interval; });
  for (const DateProblem& problem : tls_.date_problems(current_date())) {
    const std::string line = (problem.fatal ? "" : "warning: ") + problem.message;
    if (!logged_at_.emplace(line, now).second) continue;
    log::write(problem.fatal ? log::Level::error : log::Level::warning, line);
  }
}

}  // namespace treekey::etsi
