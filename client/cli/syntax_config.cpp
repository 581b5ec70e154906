// The syntax of the commands that set a host up, and change its peers and its identity.

#include "client/cli/syntax.hpp"
#include "common/util/fail.hpp"

namespace treekey::cli {
namespace {

void add_shared_peer_settings(CommandSyntax to) {
  Arguments& arguments = to.arguments();
  to.option("--pool", "N", "One-time keys to agree ahead of time, up to 10000",
            [&arguments](const std::string& n) { arguments.pool = parse_number("--pool", n); });
  to.flag("--require-post-quantum", "Make no key without ML-KEM or a PSK; =false undoes it",
          arguments.require_post_quantum);
  to.option("--wireguard", "ADDR_OR_KEY",
            "The peer's tunnel address or WireGuard public key, to have that tunnel keyed",
            into(arguments.wireguard));
}

void add_peer_settings(CommandSyntax to) {
  Arguments& arguments = to.arguments();
  to.repeated_option("--address", "ADDR",
                     "HOST[:PORT] to connect to; repeat it for more, tried in order. With none, "
                     "the peer must connect",
                     arguments.addresses);
  to.option("--psk-file", "FILE", "A pre-shared key to copy, or - for standard input",
            into(arguments.psk_file));
  add_shared_peer_settings(to);
}

void add_setup_commands(CommandSyntax top) {
  Arguments& arguments = top.arguments();
  CommandSyntax setup = top.command("init", init, "Write a configuration and an identity",
                                    "sudo treekey init --listen 192.0.2.1:7423");
  setup.option("--listen", "ADDR", "Where to accept connections (default [::]:7423)",
               into(arguments.listen));
  setup.flag("--if-missing", "Keep what exists, and print the public key either way",
             arguments.if_missing);
  setup.change_flags();
  top.command("pubkey", pubkey, "Print this host's public key", "treekey pubkey").json_flag();
  top.command("genpsk", genpsk, "Print a fresh pre-shared key",
              "(umask 077; treekey genpsk > bob.psk)");
}

void add_invitation_commands(CommandSyntax top) {
  Arguments& arguments = top.arguments();
  const std::string example = "ssh alice.example sudo treekey invite bob | sudo treekey join";
  CommandSyntax offer =
      top.command("invite", invite, "Print a token with which one host can join this one", example);
  offer.operand("NAME", "What to call that host here", into(arguments.peer), Need::required);
  offer.repeated_option(
      "--address", "ADDR",
      "HOST[:PORT] at which it reaches this host; repeat it for more (default: this "
      "host's name and addresses)",
      arguments.addresses);
  offer.option("--expires", "TIME", "How long the token works (default 1h)",
               [&arguments](const std::string& text) {
                 arguments.expires = parse_duration(text);
                 if (arguments.expires < std::chrono::seconds(1))
                   reject("--expires must be at least 1s");
               });

  CommandSyntax accept =
      top.command("join", join, "Pair with the host whose token is on standard input", example);
  accept.operands("NAME", "What to call the inviter here (default: the name in the token)",
                  arguments.words, Need::optional);
  accept.repeated_option("--address", "ADDR",
                         "HOST[:PORT] to connect to, in place of the token's; repeat it for more",
                         arguments.addresses);
  accept.option("--token-file", "FILE", "Read the token from this file",
                into(arguments.token_file));

  for (CommandSyntax each : {offer, accept}) {
    each.flag("--replace", "Pair anew a peer that has this NAME, and keep its other settings",
              arguments.replace);
    add_shared_peer_settings(each);
    each.change_flags();
  }
}

void add_peer_commands(CommandSyntax top) {
  Arguments& arguments = top.arguments();
  const std::string add_example = "sudo treekey peer add bob PUBLIC_KEY --address bob.example";
  CommandSyntax peer =
      top.command("peer", nullptr, "Add, change, list or remove peers", add_example);
  CommandSyntax add = peer.command("add", peer_add, "Add a peer, and reload", add_example);
  CommandSyntax ensure = peer.command(
      "ensure", peer_ensure, "Add a peer, or make it exactly what the options say",
      "sudo treekey peer ensure bob PUBLIC_KEY --address bob.example --psk-file bob.psk\n\n"
      "An option that is left out removes its setting. A repeat changes nothing.");
  for (CommandSyntax each : {add, ensure}) {
    each.operand("NAME", "What to call it on this host", into(arguments.peer), Need::required);
    each.operand("PUBLIC_KEY", "From \"treekey pubkey\" on the peer", into(arguments.public_key),
                 Need::required);
    add_peer_settings(each);
  }

  CommandSyntax set =
      peer.command("set", peer_set, "Change only the named settings of a peer, and reload",
                   "sudo treekey peer set bob --address 192.0.2.7");
  set.operand("NAME", "The peer's name", into(arguments.peer), Need::required);
  add_peer_settings(set);
  set.flag("--no-address", "Stop connecting, and wait for the peer to connect",
           arguments.no_address);
  set.flag("--no-psk", "Stop using a PSK, which wipes the peer's keys", arguments.no_psk);
  set.flag("--no-wireguard", "Give the tunnel its old key back, once the peer does too",
           arguments.no_wireguard);
  set.option("--public-key", "KEY", "From \"treekey pubkey\" on the peer",
             into(arguments.public_key));
  set.option("--next-public-key", "KEY",
             "From \"treekey identity next\" on the peer; accept it beside the present key",
             into(arguments.next_public_key));
  set.option("--next-psk-file", "FILE",
             "A PSK to copy, or -; the pair moves to it once both hosts have it",
             into(arguments.next_psk_file));
  set.flag("--no-next", "Take out next_public_key and next_psk_file", arguments.no_next);
  set.flag("--adopt", "Write in the public key and the PSK that are in use", arguments.adopt);

  CommandSyntax renew = peer.command("renew-psk", peer_renew_psk,
                                     "Have both hosts derive a new PSK, with no key lost",
                                     "sudo treekey peer renew-psk bob");
  renew.operand("NAME", "The peer's name", into(arguments.peer), Need::required);
  peer.command("list", peer_list, "Show the configured peers, with no daemon", "treekey peer list")
      .json_flag();
  CommandSyntax remove = peer.command("remove", peer_remove, "Remove a peer and wipe its keys",
                                      "sudo treekey peer remove bob");
  remove.operand("NAME", "The peer's name", into(arguments.peer), Need::required);
  remove.flag("--if-exists", "Succeed if there is no such peer", arguments.if_exists);
  for (CommandSyntax each : {add, ensure, set, renew, remove}) each.change_flags();
}

void add_identity_commands(CommandSyntax top) {
  Arguments& arguments = top.arguments();
  CommandSyntax identity =
      top.command("identity", identity_show, "Show or change this host's identity",
                  "sudo treekey identity next\n  treekey identity\n  sudo treekey identity switch");
  identity.json_flag();
  identity
      .command("next", identity_next, "Make the next identity, and have the peers told of it",
               "sudo treekey identity next")
      .change_flags();
  CommandSyntax move = identity.command("switch", identity_switch,
                                        "Replace the identity with the next one, with no key lost",
                                        "sudo treekey identity switch");
  move.flag("--force", "Cut off the peers that have not stored the next identity", arguments.force);
  move.change_flags();
  identity
      .command("cancel", identity_cancel, "Withdraw the next identity",
               "sudo treekey identity cancel")
      .change_flags();
}

}  // namespace

void declare_config_commands(CommandSyntax top) {
  add_setup_commands(top);
  add_invitation_commands(top);
  add_peer_commands(top);
  add_identity_commands(top);
}

}  // namespace treekey::cli
