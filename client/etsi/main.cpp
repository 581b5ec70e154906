#include <CLI/CLI.hpp>
#include <csignal>

#include "client/etsi/server.hpp"
#include "client/etsi/trial.hpp"
#include "common/util/fail.hpp"
#include "common/util/log.hpp"
#include "common/util/suggest.hpp"
#include "common/util/users.hpp"

namespace treekey::etsi {
namespace {

struct ServeOptions {
  std::string config{default_gateway_file};
  std::string listen;
  std::string socket;
  bool check = false;
};

struct TrialOptions {
  std::string folder;
  std::vector<std::string> hosts;
  std::vector<std::string> addresses;
  bool rsa = false;
};

void serve(const ServeOptions& options) {
  GatewayConfig config = load_gateway_config(expand_home(options.config));
  if (!options.listen.empty()) config.listen = parse_listen(options.listen);
  if (!options.socket.empty()) config.socket = options.socket;
  const TlsContext tls(config);
  if (options.check) {
    check_daemon(config);
    log::write(log::Level::info, fmt::format("{} is valid; local SAEs: {}, remote SAEs: {}",
                                             printable(options.config), config.local_saes.size(),
                                             config.remote_saes.size()));
    return;
  }
  static_cast<void>(std::signal(SIGPIPE, SIG_IGN));
  run_gateway(config, tls);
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
  ServeOptions options;
  TrialOptions trial_options;
  app.set_version_flag("--version", "treekey-etsi " TREEKEY_VERSION);
  app.add_option("-c,--config", options.config,
                 fmt::format("The configuration (default {})", default_gateway_file))
      ->type_name("FILE");
  app.add_option("--listen", options.listen, "Listen here instead")->type_name("ADDRESS");
  app.add_option("--socket", options.socket, "Reach the daemon here instead")->type_name("PATH");
  app.add_flag("--check", options.check, "Validate the configuration and certificates, and exit");
  app.footer(
      "Example:\n  treekey-etsi trial certs alice=router-a bob=router-b\n"
      "  treekey-etsi --config certs/alice/gateway.toml");
  const CLI::App* trial = add_trial(app, trial_options);
  try {
    app.parse(argc, argv);
  } catch (const CLI::Success& request) {
    return app.exit(request);
  } catch (const CLI::ParseError& error) {
    reject("{}{}", printable(error.what()),
           suggest(app, trial->parsed() ? "treekey-etsi trial --help" : "treekey-etsi --help"));
  }
  if (trial->parsed()) {
    make_trial(expand_home(trial_options.folder), trial_options.hosts, trial_options.addresses,
               trial_options.rsa ? KeyType::rsa : KeyType::p256);
    log::write(log::Level::info,
               fmt::format("{} has a folder for each host; copy it to /etc/treekey/etsi there",
                           printable(trial_options.folder)));
  } else {
    serve(options);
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
