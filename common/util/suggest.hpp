#pragma once

#include <vector>

#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey {

/// For a CLI::App that has failed to parse, the text to append to its error: what the first stray
/// word may mean, or else a pointer to the command `help`.
template <typename App>
std::string suggest(const App& program, std::string_view help) {
  std::string pointer = fmt::format("; see \"{}\"", help);
  const std::vector<std::string> strays = program.remaining(true);
  if (strays.empty()) return pointer;
  const std::string word = strays.front().substr(0, strays.front().find('='));
  if (plain_spaces(word) != word) return "; it holds a no-break space, so type the spaces anew";
  const App* command = &program;
  while (!command->get_subcommands().empty()) command = command->get_subcommands().front();
  const bool is_option = word.starts_with("--");
  std::vector<std::string_view> names;
  if (is_option) {
    for (const auto* option : command->get_options()) {
      names.insert(names.end(), option->get_lnames().begin(), option->get_lnames().end());
    }
  }
  const auto all = [](const App*) { return true; };
  std::vector<std::string> commands;
  for (const App* each : command->get_subcommands(all)) commands.push_back(each->get_name());
  if (!is_option) names.assign(commands.begin(), commands.end());
  const std::string_view near = closest(word.substr(is_option ? 2 : 0), names);
  return near.empty() ? pointer
                      : fmt::format("; did you mean \"{}{}\"?", is_option ? "--" : "", near);
}

}  // namespace treekey
