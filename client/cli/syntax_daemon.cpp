// The syntax of the commands that ask about the running daemon, or have it reload.

#include "client/cli/syntax.hpp"

namespace treekey::cli {

void declare_daemon_commands(CommandSyntax top) {
  Arguments& arguments = top.arguments();
  CommandSyntax test =
      top.command("check", check, "Say whether every peer has a key, and if not, why",
                  "treekey check bob --wait 30s\n\nExit codes: 0 if each peer has a current key "
                  "and each tunnel is keyed, 3 with no daemon, 4 otherwise.");
  test.operand("PEER", "Check only this peer", into(arguments.peer), Need::optional);
  test.option("--wait", "TIME", "Keep checking for this long, until all is well",
              [&arguments](const std::string& text) { arguments.wait = parse_duration(text); });
  test.json_flag();

  CommandSyntax show = top.command("status", status, "Show the peers", "treekey status --json");
  show.operand("PEER", "Show only this peer", into(arguments.peer), Need::optional);
  show.json_flag();
  show.flag("--prometheus", "Print Prometheus metrics", arguments.prometheus);
  show.option("--out", "FILE",
              "With --prometheus: replace this file atomically, also if the daemon is down",
              into(arguments.out));

  CommandSyntax rights =
      top.command("access", show_access, "Show what the access rules let a user do",
                  "sudo treekey access treekey-etsi");
  rights.operand("USER", "For root: the user to ask about, if not the caller", into(arguments.user),
                 Need::optional);
  rights.json_flag();
  top.command("reload", reload, "Make the daemon reread its configuration", "treekey reload")
      .change_flags();
}

}  // namespace treekey::cli
