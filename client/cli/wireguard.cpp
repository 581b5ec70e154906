// `treekey wireguard`: which of its forms the options ask for.

#include <cstdlib>

#include "client/cli/commands.hpp"
#include "client/cli/output.hpp"
#include "client/cli/plan.hpp"
#include "client/wireguard/commands.hpp"
#include "common/util/fail.hpp"
#include "common/util/users.hpp"

namespace treekey::cli {
namespace {

/// systemd has read /etc/treekey/wireguard/INSTANCE.conf into the environment, if that file exists.
/// The unit's user may not be able to look for it.
Arguments expand_instance(Arguments arguments) {
  if (!arguments.instance) return arguments;
  if (!arguments.interface.empty() || arguments.wg_peer || !arguments.peer.empty()) {
    reject("--instance stands for PEER, --interface and --wg-peer; leave those out");
  }
  const char* interface = secure_getenv("INTERFACE");
  const char* wg_peer = secure_getenv("WG_PEER");
  if (interface == nullptr && wg_peer == nullptr) {
    arguments.interface = *arguments.instance;
    return arguments;
  }
  arguments.peer = *arguments.instance;
  arguments.interface = interface != nullptr ? interface : "";
  arguments.wg_peer = wg_peer != nullptr ? wg_peer : "";
  return arguments;
}

void run_release(const wireguard::Options& options, const Arguments& arguments) {
  const std::string& which = arguments.release.value();
  const wireguard::ReleaseTarget target = wireguard::find_release_target(options, which);
  Plan plan;
  if (target.has_old_key) {
    plan.add_note(fmt::format("the tunnel with {} has its old key already", target.peer));
  } else {
    plan.add({.description = fmt::format("give the tunnel with {} its old key back", target.peer),
              .check = [&] { wireguard::check_may_release(options); },
              .commit = [&] { wireguard::release_tunnel(options, which); }});
  }
  const Outcome outcome = plan.run(arguments.dry_run);
  if (arguments.format == Format::json) {
    outcome.print_json(fmt::format(R"({{"peer":{}}})", json_string(target.peer)));
  }
}

}  // namespace

void run_wireguard(const Arguments& given) {
  const Arguments arguments = expand_instance(given);
  wireguard::Options options{.client = arguments.client, .interface = arguments.interface};
  if (!arguments.release && (arguments.dry_run || arguments.format == Format::json)) {
    reject("--dry-run and --json are for --release; the service runs until it is stopped");
  }
  if (arguments.wg_peer) {
    if (arguments.hold || arguments.state_dir || arguments.release) {
      reject("--hold, --state-dir and --release are for a whole interface; leave out --wg-peer");
    }
    return wireguard::serve_one_peer(options, arguments.peer, *arguments.wg_peer);
  }
  if (!arguments.peer.empty()) {
    reject("a PEER needs --wg-peer; to key the whole interface, leave out both");
  }
  if (arguments.state_dir) {
    if (arguments.state_dir->empty()) reject("--state-dir needs a path, not an empty value");
    options.state_dir = expand_home(*arguments.state_dir);
  }
  if (arguments.release) {
    if (arguments.hold) reject("--release acts at once; leave out --hold");
    return run_release(options, arguments);
  }
  options.hold = arguments.hold.value_or(Duration());
  wireguard::serve_interface(options);
}

}  // namespace treekey::cli
