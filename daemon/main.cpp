#include <google/protobuf/message_lite.h>
#include <google/protobuf/stubs/common.h>
#if GOOGLE_PROTOBUF_VERSION >= 4022000
#include <absl/log/globals.h>
#endif

#include <sysexits.h>

#include <CLI/CLI.hpp>
#include <csignal>
#include <thread>

#include "common/config/config.hpp"
#include "common/net/signals.hpp"
#include "common/util/log.hpp"
#include "common/util/suggest.hpp"
#include "daemon/daemon.hpp"
#include "daemon/service_manager.hpp"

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

/// At boot, a user of a directory such as LDAP may not exist yet. So under systemd the daemon waits
/// a little, and then ends with a status after which systemd starts it again.
std::optional<Config> load_once_names_resolve(const std::function<Config()>& load) {
  constexpr int most_tries = 6;
  for (int tries = 1;; ++tries) {
    try {
      return load();
    } catch (const UnknownName& error) {
      if (!ServiceManager::is_present()) throw;
      if (tries == most_tries) {
        log::say(log::Level::error,
                 "{}; if a directory has the name, the service starts once it answers",
                 error.what());
        return std::nullopt;
      }
    }
    std::this_thread::sleep_for(std::chrono::seconds(1));
  }
}

void check_config(const Path& file) {
  const Config config = load_config(file);
  for (const std::string& warning : config.warnings) {
    std::cerr << "treekeyd: warning: " << warning << '\n';
  }
  std::cerr << "treekeyd: " << file.string() << " is valid; peers: " << config.peers.size() << '\n';
}

int run(int argc, char** argv) {
  CLI::App app("Agrees keys with the configured peers, and serves them to \"treekey\".",
               "treekeyd");
  std::string config;
  std::string level = "info";
  bool check = false;
  bool skip_broken_peers = false;
  app.set_version_flag("--version", "treekeyd " TREEKEY_VERSION);
  app.add_option("-c,--config", config,
                 "The configuration, or $TREEKEY_CONFIG (default /etc/treekey/treekeyd.toml)")
      ->type_name("FILE");
  app.add_flag("--check", check, "Validate the configuration and exit");
  app.add_flag("--skip-broken-peers", skip_broken_peers,
               "Start without any broken file of peers.d; --check and a reload still fail");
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
    check_config(file);
    return 0;
  }
  log::start(threshold);
  silence_protobuf();
  for (const int number : {SIGPIPE, SIGXFSZ}) static_cast<void>(std::signal(number, SIG_IGN));
  ServerSignals::hold_sighup();
  const ConfigSnapshot snapshot(file);
  std::optional<Config> loaded = load_once_names_resolve([&] {
    return skip_broken_peers ? load_config_skipping_broken_peers(file) : load_config(file);
  });
  if (!loaded) return EX_TEMPFAIL;
  if (locked != Locked::everything) {
    log::say(
        log::Level::info, "the limit on locked memory covers {}; the rest may be swapped",
        locked == Locked::secrets ? "the identity and the first few thousand keys" : "nothing");
  }
  run_daemon(snapshot, std::move(*loaded));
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
