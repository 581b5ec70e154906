// The syntax of the commands that ask about the running daemon, or have it reload.

#include "client/cli/syntax.hpp"

namespace treekey::cli {

void declare_daemon_commands(CommandSyntax top) {
  Arguments& arguments = top.arguments();
  CommandSyntax show = top.command("status", status, "Show the peers", "treekey status --json");
  show.operand("PEER", "Show only this peer", into(arguments.peer), Need::optional);
  show.json_flag();
  show.flag("--prometheus", "Print Prometheus metrics", arguments.prometheus);
  CommandSyntax rights =
      top.command("access", show_access, "Show what the access rules let a user do",
                  "sudo treekey access treekey-etsi");
  rights.operand("USER", "For root: the user to ask about, if not the caller", into(arguments.user),
                 Need::optional);
  rights.json_flag();
  top.command("reload", reload, "Make the daemon reread its configuration", "treekey reload");
}

}  // namespace treekey::cli
