#include "common/tpm/settings.hpp"

#include <algorithm>

#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey {
namespace {

int within(std::string_view name, std::int64_t value, int most, std::string_view note = {}) {
  if (value < 1 || value > most) {
    reject("{} is {}; choose a value from 1 to {}{}", name, value, most, note);
  }
  return static_cast<int>(value);
}

}  // namespace

std::string_view to_string(Rule rule) {
  switch (rule) {
    case Rule::anti_hebbian:
      return "anti-hebbian";
    case Rule::random_walk:
      return "random-walk";
    case Rule::hebbian:
      break;
  }
  return "hebbian";
}

Rule parse_rule(std::string_view name) {
  std::string spelling = to_lower(trim(name));
  std::ranges::replace_if(spelling, [](char c) { return c == '_' || c == ' '; }, '-');
  for (const Rule rule : {Rule::hebbian, Rule::anti_hebbian, Rule::random_walk}) {
    if (spelling == to_string(rule)) return rule;
  }
  reject("rule {} is unknown; choose hebbian, anti-hebbian or random-walk", quote(name));
}

std::string_view to_string(InputForm form) { return form == InputForm::seed ? "seed" : "vectors"; }

Settings::Settings(std::int64_t k, std::int64_t l, std::int64_t m, std::int64_t n, Rule rule)
    : k_(within("k", k, max_k)),
      l_(within("l", l, max_l)),
      m_(within("m", m, l_, ", as m cannot exceed l")),
      n_(within("n", n, max_n)),
      rule_(rule) {}

std::string to_string(const Settings& settings) {
  return fmt::format("K={}, L={}, M={}, N={}, {}", settings.k(), settings.l(), settings.m(),
                     settings.n(), to_string(settings.rule()));
}

}  // namespace treekey
