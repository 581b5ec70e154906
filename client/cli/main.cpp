// The syntax of the `treekey` command.

#include <sys/auxv.h>

#include <CLI/CLI.hpp>
#include <algorithm>
#include <charconv>

#include "client/cli/output.hpp"
#include "common/util/clock.hpp"
#include "common/util/fail.hpp"
#include "common/util/log.hpp"
#include "common/util/suggest.hpp"

namespace treekey::cli {
namespace {

using Command = void (*)(const Arguments&);

Format parse_format(const std::string& text) {
  const std::string name = to_lower(text);
  if (name == "base64") return Format::base64;
  if (name == "hex") return Format::hex;
  if (name == "raw") return Format::raw;
  reject("--format {} is unknown; choose base64, hex or raw", quote(text));
}

unsigned parse_number(std::string_view option, std::string_view text) {
  unsigned number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  if (error != std::errc() || end != text.end()) {
    reject("{} {} is not a whole number in range; see --help", option, quote(text));
  }
  return number;
}

/// A setuid, setgid or setcap copy of this program must not run a `wg` that its caller chose. The
/// other variables are read with secure_getenv().
void distrust_search_path() {
  if (getauxval(AT_SECURE) == 0) return;
  unsetenv("PATH");  // setenv() would replace only the first of several
  setenv("PATH", "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", 1);
}

/// Options may stand before or after the subcommand, so each is declared twice: on the command that
/// takes it, for its help, and hidden at the top.
class Syntax {
 public:
  Syntax() {
    app_.set_version_flag("--version", "treekey " TREEKEY_VERSION);
    app_.footer(
        "Example:\n  treekey get bob\n\nExit codes: 0 done, 1 other failure, 2 bad usage or "
        "configuration, 3 daemon not reachable,\n4 no key in time, 5 unknown peer or key ID.");
    app_.require_subcommand(0, 1);
    add_common_options(app_);
    add_setup_commands();
    add_invitation_commands();
    add_peer_commands();
    add_identity_commands();
    add_key_commands();
    add_watch_command();
    add_wireguard_command();
    add_daemon_commands();
  }

  int run(std::vector<std::string> words) {
    const auto separator = std::ranges::find(words, "--");
    const bool has_command = separator != words.end();
    if (has_command) arguments_.command.assign(separator + 1, words.end());
    words.erase(separator, words.end());
    std::ranges::reverse(words);
    try {
      app_.parse(words);
    } catch (const CLI::Success& request) {
      return app_.exit(request);
    } catch (const CLI::ParseError& error) {
      reject("{}{}", printable(error.what()), suggest(app_, "treekey --help"));
    }
    const CLI::App* chosen = &app_;
    while (!chosen->get_subcommands().empty()) chosen = chosen->get_subcommands().front();
    if (!commands_.contains(chosen)) {
      std::cerr << app_.help();
      reject("name one of these commands");
    }
    check_options_apply(*chosen);
    if (has_command && (commands_.at(chosen) != watch || arguments_.command.empty())) {
      reject("only \"treekey watch\" takes --, and a command must follow it");
    }
    if (json_ && arguments_.format != Format::base64) {
      reject("--json gives keys in base64; leave out --format");
    }
    if (json_) arguments_.format = Format::json;
    commands_.at(chosen)(arguments_);
    return 0;
  }

 private:
  using Setter = std::function<void(const std::string&)>;

  static Setter into(auto& field) {
    return [&field](const std::string& value) { field = value; };
  }

  static Setter into_path(std::filesystem::path& field) {
    return [&field](const std::string& value) {
      if (value.empty()) reject("--config and --socket need a path, not an empty value");
      field = value;
    };
  }

  CLI::Option* option(CLI::App& command, const std::string& names, const std::string& type,
                      const std::string& help, const Setter& set) {
    const std::string long_name = names.substr(names.find("--"));
    if (&command != &app_ && app_.get_option_no_throw(long_name) == nullptr) {
      app_.add_option_function<std::string>(names, set)->group("");
    }
    return command.add_option_function<std::string>(names, set, help)->type_name(type);
  }

  void flag(CLI::App& command, const std::string& name, const std::string& help, auto& field) {
    const std::function<void(std::int64_t)> set = [&field](std::int64_t count) {
      field = count > 0;
    };
    if (app_.get_option_no_throw(name) == nullptr) app_.add_flag_function(name, set)->group("");
    command.add_flag_function(name, set, help);
  }

  void check_options_apply(const CLI::App& command) const {
    for (const CLI::Option* given : app_.get_options()) {
      const std::string name = "--" + given->get_lnames().front();
      if (given->count() > 0 && command.get_option_no_throw(name) == nullptr) {
        reject("{} does not apply to {}", name, command.get_name());
      }
    }
  }

  CLI::App& command(CLI::App& parent, const std::string& name, Command action,
                    const std::string& help, const std::string& example) {
    CLI::App& added = *parent.add_subcommand(name, help);
    added.footer("Example:\n  " + example);
    add_common_options(added);
    if (action != nullptr) commands_[&added] = action;
    return added;
  }

  void add_common_options(CLI::App& to) {
    option(to, "-c,--config", "FILE", "The daemon's configuration, or $TREEKEY_CONFIG",
           into_path(arguments_.client.config));
    option(to, "--socket", "PATH", "The daemon's control socket, or $TREEKEY_SOCKET",
           into_path(arguments_.client.socket));
    option(to, "--timeout", "TIME", "How long to wait for each key (default 10s)",
           [this](const std::string& text) {
             arguments_.has_timeout = true;
             arguments_.client.timeout =
                 std::chrono::ceil<std::chrono::milliseconds>(parse_duration(text));
           });
  }

  void add_peer(CLI::App& to) {
    to.add_option("PEER", arguments_.peer, "The peer's name; not needed if there is only one");
  }

  void add_json(CLI::App& to) { flag(to, "--json", "Print one JSON object a line", json_); }

  void add_key_options(CLI::App& to, bool with_bits = true) {
    option(to, "--label", "TEXT", "What the key is for; each label gives another key",
           into(arguments_.key.label));
    if (with_bits) {
      option(to, "--bits", "N", "The length: a multiple of 8 from 64 to 8192 (default 256)",
             [this](const std::string& n) { arguments_.key.bits = parse_number("--bits", n); });
    }
    option(to, "--format", "FORMAT", "base64 (default), hex or raw",
           [this](const std::string& name) { arguments_.format = parse_format(name); });
    add_json(to);
  }

  void add_setup_commands() {
    CLI::App& setup = command(app_, "init", init, "Write a configuration and an identity",
                              "sudo treekey init --listen 192.0.2.1:7423");
    option(setup, "--listen", "ADDR", "Where to accept calls (default [::]:7423)",
           into(arguments_.listen));
    add_json(setup);
    add_json(command(app_, "pubkey", pubkey, "Print this host's public key", "treekey pubkey"));
    command(app_, "genpsk", genpsk, "Print a fresh pre-shared key",
            "(umask 077; treekey genpsk > bob.psk)");
  }

  void add_addresses(CLI::App& to, const std::string& help) {
    option(to, "--address", "ADDR", help, [this](const std::string& value) {
      arguments_.addresses.push_back(value);
    })->trigger_on_parse();
    app_.get_option("--address")->trigger_on_parse();
  }

  void add_shared_peer_settings(CLI::App& to) {
    option(to, "--pool", "N", "One-time keys to agree ahead of time, up to 10000",
           [this](const std::string& n) { arguments_.pool = parse_number("--pool", n); });
    flag(to, "--require-post-quantum", "Make no key without ML-KEM or a PSK; =false undoes it",
         arguments_.require_post_quantum);
    option(to, "--wireguard", "ADDR_OR_KEY",
           "The peer's tunnel address or WireGuard public key, to have that tunnel keyed",
           into(arguments_.wireguard));
  }

  void add_peer_settings(CLI::App& to) {
    add_addresses(
        to,
        "HOST[:PORT] to dial; repeat it for more, tried in order. With none, the peer must call");
    option(to, "--psk-file", "FILE", "A pre-shared key to copy, or - for standard input",
           into(arguments_.psk_file));
    add_shared_peer_settings(to);
  }

  void add_invitation_commands() {
    const std::string example = "ssh alice.example sudo treekey invite bob | sudo treekey join";
    CLI::App& offer = command(app_, "invite", invite,
                              "Print a token with which one host can join this one", example);
    offer.add_option("NAME", arguments_.peer, "What to call that host here")->required();
    add_addresses(offer,
                  "HOST[:PORT] at which it reaches this host; repeat it for more (default: this "
                  "host's name and addresses)");
    option(offer, "--expires", "TIME", "How long the token works (default 1h)",
           [this](const std::string& text) {
             arguments_.expires = parse_duration(text);
             if (arguments_.expires < std::chrono::seconds(1))
               reject("--expires must be at least 1s");
           });

    CLI::App& accept =
        command(app_, "join", join, "Pair with the host whose token is on standard input", example);
    accept.add_option("NAME", arguments_.words,
                      "What to call the inviter here (default: the name in the token)");
    add_addresses(accept, "HOST[:PORT] to dial, in place of the token's; repeat it for more");
    option(accept, "--token-file", "FILE", "Read the token from this file",
           into(arguments_.token_file));

    for (CLI::App* each : {&offer, &accept}) {
      flag(*each, "--replace", "Pair anew a peer that has this NAME, and keep its other settings",
           arguments_.replace);
      add_shared_peer_settings(*each);
      add_json(*each);
    }
  }

  void add_peer_commands() {
    const std::string add_example = "sudo treekey peer add bob PUBLIC_KEY --address bob.example";
    CLI::App& peer =
        command(app_, "peer", nullptr, "Add, change, list or remove peers", add_example);
    CLI::App& add = command(peer, "add", peer_add, "Add a peer, and reload", add_example);
    add.add_option("NAME", arguments_.peer, "What to call it on this host")->required();
    add.add_option_function<std::string>("PUBLIC_KEY", into(arguments_.public_key),
                                         "From \"treekey pubkey\" on the peer")
        ->required();
    add_peer_settings(add);

    CLI::App& set =
        command(peer, "set", peer_set, "Change only the named settings of a peer, and reload",
                "sudo treekey peer set bob --address 192.0.2.7");
    set.add_option("NAME", arguments_.peer, "The peer's name")->required();
    add_peer_settings(set);
    flag(set, "--no-address", "Stop dialling, so that the peer must call", arguments_.no_address);
    flag(set, "--no-wireguard", "Give the tunnel its old key back, once the peer does too",
         arguments_.no_wireguard);
    option(set, "--public-key", "KEY", "From \"treekey pubkey\" on the peer",
           into(arguments_.public_key));
    option(set, "--next-public-key", "KEY",
           "From \"treekey identity next\" on the peer; accept it beside the present key",
           into(arguments_.next_public_key));
    option(set, "--next-psk-file", "FILE",
           "A PSK to copy, or -; the pair moves to it once both hosts have it",
           into(arguments_.next_psk_file));
    flag(set, "--no-next", "Take out next_public_key and next_psk_file", arguments_.no_next);
    flag(set, "--adopt", "Write in the public key and the PSK that are in use", arguments_.adopt);

    command(peer, "renew-psk", peer_renew_psk, "Have both hosts derive a new PSK, with no key lost",
            "sudo treekey peer renew-psk bob")
        .add_option("NAME", arguments_.peer, "The peer's name")
        ->required();
    add_json(command(peer, "list", peer_list, "Show the configured peers, with no daemon",
                     "treekey peer list"));
    command(peer, "remove", peer_remove, "Remove a peer and wipe its keys",
            "sudo treekey peer remove bob")
        .add_option("NAME", arguments_.peer, "The peer's name")
        ->required();
  }

  void add_identity_commands() {
    CLI::App& identity =
        command(app_, "identity", identity_show, "Show or change this host's identity",
                "sudo treekey identity next\n  treekey identity\n  sudo treekey identity switch");
    identity.require_subcommand(0, 1);
    add_json(identity);
    add_json(command(identity, "next", identity_next,
                     "Make the next identity, and have the peers told of it",
                     "sudo treekey identity next"));
    CLI::App& move = command(identity, "switch", identity_switch,
                             "Replace the identity with the next one, with no key lost",
                             "sudo treekey identity switch");
    flag(move, "--force", "Cut off the peers that have not stored the next identity",
         arguments_.force);
    add_json(move);
    add_json(command(identity, "cancel", identity_cancel, "Withdraw the next identity",
                     "sudo treekey identity cancel"));
  }

  void add_key_commands() {
    CLI::App& current = command(app_, "get", get, "Print the current key",
                                "treekey get bob --label backup --format hex");
    add_peer(current);
    option(current, "--id", "ID", "Print the key that has this ID", into(arguments_.id));
    add_key_options(current);

    CLI::App& make = command(app_, "new", new_keys, "Make one-time keys and print \"ID KEY\"",
                             "treekey new bob --count 3 --label mail");
    add_peer(make);
    option(make, "--count", "N", "How many, up to 100000 (default 1)",
           [this](const std::string& n) { arguments_.count = parse_number("--count", n); });
    add_key_options(make);

    CLI::App& take = command(app_, "claim", claim, "Print one-time keys that the peer made, once",
                             "treekey claim alice --label mail - < ids.txt");
    take.add_option("PEER", arguments_.peer, "The peer's name")->required();
    take.add_option("ID", arguments_.ids, "Key IDs, or - to read them from standard input")
        ->required();
    add_key_options(take, false);

    CLI::App& replace =
        command(app_, "rotate", rotate, "Replace the current key and print the new ID",
                "treekey rotate bob");
    add_peer(replace);
    add_json(replace);
  }

  void add_watch_command() {
    CLI::App& follow =
        command(app_, "watch", watch, "Print each new key, write it to a file, or run a command",
                "treekey watch bob --out /run/app/key -- systemctl reload app\n\nA command after "
                "-- gets the key on standard input and its ID in $TREEKEY_KEY_ID.\nIf it fails, it "
                "is run again.");
    add_peer(follow);
    option(follow, "--out", "FILE", "Keep the key in this file", into(arguments_.out));
    option(follow, "--mode", "MODE", "The file's mode (default 0600, or 0640 with a group)",
           into(arguments_.mode));
    option(follow, "--group", "GROUP", "The file's group", into(arguments_.group));
    flag(follow, "--on-expiry",
         "Also run the command when there is no key, with $TREEKEY_EVENT=expired",
         arguments_.on_expiry);
    option(follow, "--command-timeout", "TIME", "Stop the command after this long",
           [this](const std::string& text) {
             arguments_.command_timeout = parse_duration(text);
             if (arguments_.command_timeout == Duration())
               reject("--command-timeout must be above 0; leave it out for no limit");
           });
    add_key_options(follow);
  }

  void add_wireguard_command() {
    CLI::App& tunnel = command(
        app_, "wireguard", run_wireguard, "Keep the preshared keys of WireGuard tunnels current",
        "sudo treekey wireguard --interface wg0\n\nThis keys each tunnel that \"treekey peer set "
        "NAME --wireguard\" has named, once both ends are ready.");
    tunnel.add_option("PEER", arguments_.peer,
                      "With --wg-peer: the treekey peer, if there are several");
    option(tunnel, "--interface", "IF", "The WireGuard interface", into(arguments_.interface));
    option(tunnel, "--hold", "TIME",
           "Keep the last key this long after it expires, or after a stop",
           [this](const std::string& text) { arguments_.hold = parse_duration(text); });
    option(tunnel, "--state-dir", "DIR",
           "Where the keyed tunnels are recorded (default /var/lib/treekey-wireguard)",
           into(arguments_.state_dir));
    option(tunnel, "--release", "PEER_OR_KEY",
           "Give one tunnel its old key back on this host, and exit", into(arguments_.release));
    option(tunnel, "--wg-peer", "KEY", "Key only the WireGuard peer with this public key, at once",
           into(arguments_.wg_peer));
    option(tunnel, "--instance", "NAME",
           "For the systemd unit: the interface, or with $WG_PEER set, the PEER",
           into(arguments_.instance));
  }

  void add_daemon_commands() {
    CLI::App& show = command(app_, "status", status, "Show the peers", "treekey status --json");
    show.add_option("PEER", arguments_.peer, "Show only this peer");
    add_json(show);
    flag(show, "--prometheus", "Print Prometheus metrics", arguments_.prometheus);
    CLI::App& rights =
        command(app_, "access", show_access, "Show what the access rules let a user do",
                "sudo treekey access treekey-etsi");
    rights.add_option_function<std::string>("USER", into(arguments_.user),
                                            "For root: the user to ask about, if not the caller");
    add_json(rights);
    command(app_, "reload", reload, "Make the daemon reread its configuration", "treekey reload");
  }

  CLI::App app_{"Fetch the keys that this host shares with its peers.", "treekey"};
  Arguments arguments_;
  bool json_ = false;
  std::map<const CLI::App*, Command> commands_;
};

}  // namespace
}  // namespace treekey::cli

int main(int argc, char** argv) {
  try {
    treekey::cli::reserve_standard_descriptors();
    treekey::log::start(treekey::log::Level::info, "treekey");
    treekey::protect_process();
    treekey::cli::distrust_search_path();
    return treekey::cli::Syntax().run({argv + 1, argv + argc});
  } catch (const treekey::Error& error) {
    treekey::log::write(treekey::log::Level::error, error.what());
    return error.exit_code();
  } catch (const std::exception& error) {
    treekey::log::write(treekey::log::Level::error, error.what());
    return 1;
  }
}
