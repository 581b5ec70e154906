#include <CLI/CLI.hpp>
#include <algorithm>
#include <csignal>

#include "client/etsi/reload_socket.hpp"
#include "client/etsi/server.hpp"
#include "client/etsi/trial.hpp"
#include "common/util/fail.hpp"
#include "common/util/log.hpp"
#include "common/util/suggest.hpp"
#include "common/util/users.hpp"

namespace treekey::etsi {
namespace {

struct GatewayOptions {
  SettingsSource source;
  std::string reload_socket;
  std::string credential;
  bool check = false;
};

struct TrialOptions {
  std::string folder;
  std::vector<std::string> hosts;
  std::vector<std::string> addresses;
  bool rsa = false;
};

void check_settings(const SettingsSource& source) {
  Settings settings(source);
  const GatewayConfig& config = settings.config();
  settings.log_date_problems();
  if (std::ranges::any_of(settings.tls().date_problems(current_date()), &DateProblem::fatal)) {
    reject("{} names a certificate that is out of date, so handshakes will fail",
           printable(source.file));
  }
  check_daemon(config);
  log::say(log::Level::info, "{} is valid; local SAEs: {}, remote SAEs: {}", printable(source.file),
           config.local_saes.size(), config.remote_saes.size());
}

void reload_gateway(const GatewayOptions& options) {
  if (options.reload_socket.empty()) {
    reject(R"(--reload-socket is missing; give the path that the gateway was started with, or )"
           R"(run "systemctl reload treekey-etsi", or send the gateway SIGHUP)");
  }
  request_reload(expand_home(options.reload_socket), expand_home(options.credential));
}

CLI::App* add_reload(CLI::App& app, GatewayOptions& options) {
  CLI::App* reload =
      app.add_subcommand("reload", "Make a running gateway read its files again, and wait for it");
  for (CLI::App* command : {&app, reload}) {
    command
        ->add_option("--reload-socket", options.reload_socket,
                     R"(The socket on which the gateway takes "reload")")
        ->type_name("PATH");
  }
  reload
      ->add_option("--credential", options.credential,
                   "A private key to replace the systemd credential with its file name")
      ->type_name("FILE");
  return reload;
}

CLI::App* add_trial(CLI::App& app, TrialOptions& options) {
  CLI::App* trial =
      app.add_subcommand("trial", "Make a CA, certificates and a configuration for each host");
  trial->add_option("folder", options.folder, "A new folder, which gets one subfolder a host")
      ->type_name("FOLDER")
      ->required();
  trial->add_option("hosts", options.hosts, "Each host's peer name, and its SAEs")
      ->type_name("HOST=SAE[,SAE...]")
      ->required();
  trial->add_option("--address", options.addresses, "A further name or IP address of a gateway")
      ->type_name("HOST=ADDRESS")
      ->allow_extra_args(false);
  trial->add_flag("--rsa", options.rsa, "RSA keys in place of P-256, for clients that need them");
  return trial;
}

int run(int argc, char** argv) {
  log::start(log::Level::info, "treekey-etsi");
  protect_process();
  CLI::App app("Serves treekey's one-time keys over the ETSI GS QKD 014 REST API.", "treekey-etsi");
  GatewayOptions options;
  if (const char* path = secure_getenv("TREEKEY_ETSI_RELOAD_SOCKET")) options.reload_socket = path;
  TrialOptions trial_options;
  app.set_version_flag("--version", "treekey-etsi " TREEKEY_VERSION);
  app.add_option("-c,--config", options.source.file,
                 fmt::format("The configuration (default {})", default_gateway_file))
      ->type_name("FILE");
  app.add_option("--listen", options.source.listen, "Listen here instead")->type_name("ADDRESS");
  app.add_option("--socket", options.source.socket, "Reach the daemon here instead")
      ->type_name("PATH");
  app.add_flag("--check", options.check, "Validate the configuration and certificates, and exit");
  app.footer(
      "Example:\n  treekey-etsi trial certs alice=router-a bob=router-b\n"
      "  treekey-etsi --config certs/alice/gateway.toml");
  const CLI::App* trial = add_trial(app, trial_options);
  const CLI::App* reload = add_reload(app, options);
  try {
    app.parse(argc, argv);
  } catch (const CLI::Success& request) {
    return app.exit(request);
  } catch (const CLI::ParseError& error) {
    const std::string_view command = trial->parsed() ? "trial " : reload->parsed() ? "reload " : "";
    reject("{}{}", printable(error.what()),
           suggest(app, fmt::format("treekey-etsi {}--help", command)));
  }
  if (trial->parsed()) {
    make_trial(expand_home(trial_options.folder), trial_options.hosts, trial_options.addresses,
               trial_options.rsa ? KeyType::rsa : KeyType::p256);
    log::write(log::Level::info,
               fmt::format("{} has a folder for each host; copy it to /etc/treekey/etsi there",
                           printable(trial_options.folder)));
  } else if (options.check) {
    check_settings(options.source);
  } else if (reload->parsed()) {
    reload_gateway(options);
  } else {
    static_cast<void>(std::signal(SIGPIPE, SIG_IGN));
    run_gateway(options.source, expand_home(options.reload_socket));
  }
  return 0;
}

}  // namespace
}  // namespace treekey::etsi

int main(int argc, char** argv) {
  try {
    return treekey::etsi::run(argc, argv);
  } catch (const treekey::Error& error) {
    treekey::log::write(treekey::log::Level::error, error.what());
    return error.exit_code();
  } catch (const std::exception& error) {
    treekey::log::write(treekey::log::Level::error, error.what());
    return 1;
  }
}
