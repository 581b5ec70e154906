// The syntax of the commands that fetch keys, or pass them on.

#include "client/cli/syntax.hpp"
#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey::cli {
namespace {

Format parse_format(const std::string& text) {
  const std::string name = to_lower(text);
  if (name == "base64") return Format::base64;
  if (name == "hex") return Format::hex;
  if (name == "raw") return Format::raw;
  reject("--format {} is unknown; choose base64, hex or raw", quote(text));
}

void add_key_options(CommandSyntax to, bool with_bits = true) {
  Arguments& arguments = to.arguments();
  to.option("--label", "TEXT", "What the key is for; each label gives another key",
            into(arguments.key.label));
  if (with_bits) {
    to.option(
        "--bits", "N", "The length: a multiple of 8 from 64 to 8192 (default 256)",
        [&arguments](const std::string& n) { arguments.key.bits = parse_number("--bits", n); });
  }
  to.option("--format", "FORMAT", "base64 (default), hex or raw",
            [&arguments](const std::string& name) { arguments.format = parse_format(name); });
  to.json_flag();
}

void add_key_commands(CommandSyntax top) {
  Arguments& arguments = top.arguments();
  CommandSyntax current = top.command("get", get, "Print the current key",
                                      "treekey get bob --label backup --format hex");
  current.peer_operand();
  current.option("--id", "ID", "Print the key that has this ID", into(arguments.id));
  current.flag("--fingerprint", "Print a short hash of the key, which is safe to show",
               arguments.fingerprint);
  add_key_options(current);

  CommandSyntax make = top.command("new", new_keys, "Make one-time keys and print \"ID KEY\"",
                                   "treekey new bob --count 3 --label mail");
  make.peer_operand();
  make.option("--count", "N", "How many, up to 100000 (default 1)",
              [&arguments](const std::string& n) { arguments.count = parse_number("--count", n); });
  add_key_options(make);

  CommandSyntax take = top.command("claim", claim, "Print one-time keys that the peer made, once",
                                   "treekey claim alice --label mail - < ids.txt");
  take.operand("PEER", "The peer's name", into(arguments.peer), Need::required);
  take.operands("ID", "Key IDs, or - to read them from standard input", arguments.ids,
                Need::required);
  add_key_options(take, false);
  // run_command_line() takes the command out first, so only "--exec=COMMAND" gets here.
  take.option("--exec", "COMMAND...",
              "Give the keys to this command on standard input, and spend them only if it exits 0. "
              "It must come last",
              [](const std::string&) {
                reject("write --exec COMMAND ARGUMENT..., with a space and no =");
              });

  CommandSyntax replace = top.command(
      "rotate", rotate, "Replace the current key and print the new ID", "treekey rotate bob");
  replace.peer_operand();
  replace.change_flags();
}

void add_watch_command(CommandSyntax top) {
  Arguments& arguments = top.arguments();
  CommandSyntax follow = top.command(
      "watch", watch, "Print each new key, write it to a file, or run a command",
      "treekey watch bob --out /run/app/key -- systemctl reload app\n\nA command after "
      "-- gets the key on standard input and its ID in $TREEKEY_KEY_ID.\nIf it fails, it "
      "is run again.");
  follow.peer_operand();
  follow.option("--out", "FILE", "Keep the key in this file", into(arguments.out));
  follow.option("--mode", "MODE", "The file's mode (default 0600, or 0640 with a group)",
                into(arguments.mode));
  follow.option("--group", "GROUP", "The file's group", into(arguments.group));
  follow.flag("--on-expiry",
              "Also run the command when there is no key, with $TREEKEY_EVENT=expired",
              arguments.on_expiry);
  follow.option("--command-timeout", "TIME", "Stop the command after this long",
                [&arguments](const std::string& text) {
                  arguments.command_timeout = parse_duration(text);
                  if (arguments.command_timeout == Duration())
                    reject("--command-timeout must be above 0; leave it out for no limit");
                });
  add_key_options(follow);
}

void add_wireguard_command(CommandSyntax top) {
  Arguments& arguments = top.arguments();
  CommandSyntax tunnel = top.command(
      "wireguard", run_wireguard, "Keep the preshared keys of WireGuard tunnels current",
      "sudo treekey wireguard --interface wg0\n\nThis keys each tunnel that \"treekey peer set "
      "NAME --wireguard\" has named, once both ends are ready.");
  tunnel.operand("PEER", "With --wg-peer: the treekey peer, if there are several",
                 into(arguments.peer), Need::optional);
  tunnel.option("--interface", "IF", "The WireGuard interface", into(arguments.interface));
  tunnel.option("--hold", "TIME", "Keep the last key this long after it expires, or after a stop",
                [&arguments](const std::string& text) { arguments.hold = parse_duration(text); });
  tunnel.option("--state-dir", "DIR",
                "Where the keyed tunnels are recorded (default /var/lib/treekey-wireguard)",
                into(arguments.state_dir));
  tunnel.option("--release", "PEER_OR_KEY",
                "Give one tunnel its old key back on this host, and exit", into(arguments.release));
  tunnel.option("--wg-peer", "KEY", "Key only the WireGuard peer with this public key, at once",
                into(arguments.wg_peer));
  tunnel.option("--instance", "NAME",
                "For the systemd unit: the interface, or with $WG_PEER set, the PEER",
                into(arguments.instance));
  tunnel.change_flags();
}

}  // namespace

void declare_key_commands(CommandSyntax top) {
  add_key_commands(top);
  add_watch_command(top);
  add_wireguard_command(top);
}

}  // namespace treekey::cli
