#pragma once

#include <functional>

#include "client/cli/commands.hpp"

/// The command line of `treekey`. Only syntax.cpp includes CLI11, which is slow to compile.
namespace treekey::cli {

using Action = void (*)(const Arguments&);
using Setter = std::function<void(const std::string&)>;
enum class Need { optional, required };

/// One command, such as `get` or `peer add`, while its operands and options are declared.
class CommandSyntax {
 public:
  struct Node;
  explicit CommandSyntax(Node& node) : node_(&node) {}

  /// `action` is null for a command that only groups others.
  CommandSyntax command(const std::string& name, Action action, const std::string& help,
                        const std::string& example);

  void option(const std::string& names, const std::string& type, const std::string& help,
              const Setter& set);
  void repeated_option(const std::string& name, const std::string& type, const std::string& help,
                       std::vector<std::string>& values);
  /// `field` is a bool, or an optional one that stays empty unless the flag is given.
  void flag(const std::string& name, const std::string& help, auto& field) {
    add_flag(name, help, [&field](bool value) { field = value; });
  }
  void json_flag();
  /// --dry-run and --json, which every command takes that changes something.
  void change_flags() {
    flag("--dry-run", "Say what would change, and change nothing", arguments().dry_run);
    json_flag();
  }

  void operand(const std::string& name, const std::string& help, const Setter& set, Need need);
  void operands(const std::string& name, const std::string& help, std::vector<std::string>& values,
                Need need);
  /// PEER, which a daemon with one peer does not need.
  void peer_operand();

  [[nodiscard]] Arguments& arguments() const;

 private:
  void add_flag(const std::string& name, const std::string& help,
                const std::function<void(bool)>& set);

  Node* node_;
};

Setter into(auto& field) {
  return [&field](const std::string& value) { field = value; };
}
unsigned parse_number(std::string_view option, std::string_view text);

// In the order of `treekey --help`.
void declare_config_commands(CommandSyntax top);  // syntax_config.cpp
void declare_key_commands(CommandSyntax top);     // syntax_keys.cpp
void declare_daemon_commands(CommandSyntax top);  // syntax_daemon.cpp

/// Parses the words after the program's name, and runs the command. Returns the exit code.
int run_command_line(std::vector<std::string> words);

}  // namespace treekey::cli
