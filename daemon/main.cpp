#include <google/protobuf/message_lite.h>
#include <google/protobuf/stubs/common.h>
#if GOOGLE_PROTOBUF_VERSION >= 4022000
#include <absl/log/globals.h>
#endif

#include <CLI/CLI.hpp>
#include <csignal>

#include "common/config/config.hpp"
#include "common/util/log.hpp"
#include "common/util/suggest.hpp"
#include "daemon/daemon.hpp"

namespace treekey {
namespace {

/// Protobuf would write a line of its own for each bad string from a peer or a client.
void silence_protobuf() {
#if GOOGLE_PROTOBUF_VERSION < 4022000
  google::protobuf::SetLogHandler(nullptr);
#else
  absl::SetMinLogLevel(absl::LogSeverityAtLeast::kFatal);
#endif
}

/// The cause of the daemon's end is written at every level.
int give_up(const std::exception& error, int exit_code) {
  log::start(log::Level::error, "treekeyd");
  log::write(log::Level::error, error.what());
  return exit_code;
}

int run(int argc, char** argv) {
  CLI::App app("Agrees keys with the configured peers, and serves them to \"treekey\".",
               "treekeyd");
  std::string config;
  std::string level = "info";
  bool check = false;
  app.set_version_flag("--version", "treekeyd " TREEKEY_VERSION);
  app.add_option("-c,--config", config,
                 "The configuration, or $TREEKEY_CONFIG (default /etc/treekey/treekeyd.toml)")
      ->type_name("FILE");
  app.add_flag("--check", check, "Validate the configuration and exit");
  app.add_option("--log-level", level, "trace, debug, info (default), warning, error or off")
      ->type_name("LEVEL");
  app.footer("Example:\n  treekeyd --config alice/treekeyd.toml --log-level debug");
  try {
    app.parse(argc, argv);
  } catch (const CLI::Success& request) {
    return app.exit(request);
  } catch (const CLI::ParseError& error) {
    reject("{}{}", printable(error.what()), suggest(app, "treekeyd --help"));
  }

  const log::Level threshold = log::parse_level(level);
  const Locked locked = protect_process();
  const Path file = choose_config_file(config);
  if (check) {
    const std::size_t peers = load_config(file).peers.size();
    std::cerr << "treekeyd: " << file.string() << " is valid; peers: " << peers << '\n';
    return 0;
  }
  log::start(threshold);
  silence_protobuf();
  if (locked != Locked::everything) {
    log::say(
        log::Level::info, "the limit on locked memory covers {}; the rest may be swapped",
        locked == Locked::secrets ? "the identity and the first few thousand keys" : "nothing");
  }
  // SIGHUP would end the process until the event loop takes it over.
  for (const int number : {SIGPIPE, SIGXFSZ, SIGHUP})
    static_cast<void>(std::signal(number, SIG_IGN));
  run_daemon(file);
  return 0;
}

}  // namespace
}  // namespace treekey

int main(int argc, char** argv) {
  try {
    return treekey::run(argc, argv);
  } catch (const treekey::Error& error) {
    return treekey::give_up(error, error.exit_code());
  } catch (const std::exception& error) {
    return treekey::give_up(error, 1);
  }
}
