#include "client/cli/syntax.hpp"

#include <CLI/CLI.hpp>
#include <algorithm>
#include <charconv>
#include <list>

#include "common/util/fail.hpp"
#include "common/util/suggest.hpp"

namespace treekey::cli {

/// What all the commands share.
struct CommandTree {
  CLI::App top{"Fetch the keys that this host shares with its peers.", "treekey"};
  std::list<CommandSyntax::Node> nodes;
  Arguments arguments;
  bool json = false;
};

struct CommandSyntax::Node {
  CommandTree& tree;
  CLI::App& app;
  Action action;
};

namespace {

Setter into_path(std::filesystem::path& field) {
  return [&field](const std::string& value) {
    if (value.empty()) reject("--config and --socket need a path, not an empty value");
    field = value;
  };
}

void add_common_options(CommandSyntax to) {
  Arguments& arguments = to.arguments();
  to.option("-c,--config", "FILE", "The daemon's configuration, or $TREEKEY_CONFIG",
            into_path(arguments.client.config));
  to.option("--socket", "PATH", "The daemon's control socket, or $TREEKEY_SOCKET",
            into_path(arguments.client.socket));
  to.option("--timeout", "TIME", "How long to wait for each key (default 10s)",
            [&arguments](const std::string& text) {
              arguments.has_timeout = true;
              arguments.client.timeout =
                  std::chrono::ceil<std::chrono::milliseconds>(parse_duration(text));
            });
}

/// Rejects an option that stood before a command which does not take it.
void check_options_apply(const CLI::App& top, const CLI::App& command) {
  for (const CLI::Option* given : top.get_options()) {
    const std::string name = "--" + given->get_lnames().front();
    if (given->count() > 0 && command.get_option_no_throw(name) == nullptr) {
      reject("{} does not apply to {}", name, command.get_name());
    }
  }
}

/// Moves the words after "--" or "--exec" to `command`. Returns that separator, or nothing.
std::string take_command(const CLI::App& top, std::vector<std::string>& words,
                         std::vector<std::string>& command) {
  bool is_value = false;  // as in "--label --exec"
  for (auto word = words.begin(); word != words.end(); ++word) {
    if (*word == "--" || (*word == "--exec" && !is_value)) {
      std::string separator = *word;
      command.assign(word + 1, words.end());
      words.erase(word, words.end());
      return separator;
    }
    const CLI::Option* option = is_value ? nullptr : top.get_option_no_throw(*word);
    is_value = option != nullptr && option->get_items_expected_min() > 0;
  }
  return "";
}

const CommandSyntax::Node& chosen_command(const CommandTree& tree) {
  const CLI::App* chosen = &tree.top;
  while (!chosen->get_subcommands().empty()) chosen = chosen->get_subcommands().front();
  return *std::ranges::find(tree.nodes, chosen, [](const auto& node) { return &node.app; });
}

}  // namespace

CommandSyntax CommandSyntax::command(const std::string& name, Action action,
                                     const std::string& help, const std::string& example) {
  node_->app.require_subcommand(0, 1);
  CLI::App& app = *node_->app.add_subcommand(name, help);
  app.footer("Example:\n  " + example);
  node_->tree.nodes.push_back({node_->tree, app, action});
  const CommandSyntax added(node_->tree.nodes.back());
  add_common_options(added);
  return added;
}

// Options may stand before or after the subcommand, so each is declared twice: on the command that
// takes it, for its help, and hidden at the top.
void CommandSyntax::option(const std::string& names, const std::string& type,
                           const std::string& help, const Setter& set) {
  CLI::App& top = node_->tree.top;
  if (&node_->app != &top && top.get_option_no_throw(names.substr(names.find("--"))) == nullptr) {
    top.add_option_function<std::string>(names, set)->group("");
  }
  node_->app.add_option_function<std::string>(names, set, help)->type_name(type);
}

void CommandSyntax::repeated_option(const std::string& name, const std::string& type,
                                    const std::string& help, std::vector<std::string>& values) {
  option(name, type, help, [&values](const std::string& value) { values.push_back(value); });
  for (CLI::App* app : {&node_->app, &node_->tree.top}) app->get_option(name)->trigger_on_parse();
}

void CommandSyntax::add_flag(const std::string& name, const std::string& help,
                             const std::function<void(bool)>& set) {
  const std::function<void(std::int64_t)> counted = [set](std::int64_t count) { set(count > 0); };
  CLI::App& top = node_->tree.top;
  if (top.get_option_no_throw(name) == nullptr) top.add_flag_function(name, counted)->group("");
  node_->app.add_flag_function(name, counted, help);
}

void CommandSyntax::json_flag() {
  flag("--json", "Print one JSON object a line", node_->tree.json);
}

void CommandSyntax::operand(const std::string& name, const std::string& help, const Setter& set,
                            Need need) {
  node_->app.add_option_function<std::string>(name, set, help)->required(need == Need::required);
}

void CommandSyntax::operands(const std::string& name, const std::string& help,
                             std::vector<std::string>& values, Need need) {
  node_->app.add_option(name, values, help)->required(need == Need::required);
}

void CommandSyntax::peer_operand() {
  operand("PEER", "The peer's name; not needed if there is only one", into(arguments().peer),
          Need::optional);
}

Arguments& CommandSyntax::arguments() const { return node_->tree.arguments; }

unsigned parse_number(std::string_view option, std::string_view text) {
  unsigned number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  if (error != std::errc() || end != text.end()) {
    reject("{} {} is not a whole number in range; see --help", option, quote(text));
  }
  return number;
}

int run_command_line(std::vector<std::string> words) {
  CommandTree tree;
  Arguments& arguments = tree.arguments;
  tree.top.set_version_flag("--version", "treekey " TREEKEY_VERSION);
  tree.top.footer(
      "Example:\n  treekey get bob\n\nExit codes: 0 done, 1 other failure, 2 bad usage or "
      "configuration, 3 daemon not reachable,\n4 no key in time, 5 unknown peer or key ID.");
  tree.nodes.push_back({tree, tree.top, nullptr});
  const CommandSyntax top(tree.nodes.back());
  add_common_options(top);
  declare_config_commands(top);
  declare_key_commands(top);
  declare_daemon_commands(top);

  const std::string separator = take_command(tree.top, words, arguments.command);
  std::ranges::reverse(words);
  try {
    tree.top.parse(words);
  } catch (const CLI::Success& request) {
    return tree.top.exit(request);
  } catch (const CLI::ParseError& error) {
    reject("{}{}", printable(error.what()), suggest(tree.top, "treekey --help"));
  }

  const CommandSyntax::Node& chosen = chosen_command(tree);
  if (chosen.action == nullptr) {
    std::cerr << tree.top.help();
    reject("name one of these commands");
  }
  check_options_apply(tree.top, chosen.app);
  if (separator == "--" && (chosen.action != watch || arguments.command.empty())) {
    reject("only \"treekey watch\" takes --, and a command must follow it");
  }
  if (separator == "--exec" && (chosen.action != claim || arguments.command.empty())) {
    reject("only \"treekey claim\" takes --exec, and a command must follow it");
  }
  if (tree.json && arguments.format != Format::base64) {
    reject("--json gives keys in base64; leave out --format");
  }
  if (tree.json) arguments.format = Format::json;
  chosen.action(arguments);
  return 0;
}

}  // namespace treekey::cli
