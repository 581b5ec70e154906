// The access rules, from their text to a verdict, against a plain model.

#include "daemon/engine/control/access.hpp"

#include <fmt/ranges.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <random>

#include "common/util/text.hpp"

namespace treekey {
namespace {

using Words = std::vector<std::string>;
/// A rule as it is written: the list under each setting that it has.
using Written = std::map<std::string, Words>;

constexpr uid_t own_user = 7003;

struct Asked {
  std::string operation;
  std::string peer;
  std::optional<std::string> label;
};

bool has(const Written& rule, const std::string& setting, const std::string& word) {
  return rule.contains(setting) && std::ranges::count(rule.at(setting), word) > 0;
}

bool has_label(const Written& rule, const std::string& label) {
  bool found = has(rule, "labels", label) && !label.ends_with('*');
  for (std::size_t size = 0; size <= label.size(); ++size) {
    found = found || has(rule, "labels", label.substr(0, size) + '*');
  }
  return found;
}

bool model(const std::vector<Written>& rules, const Caller& caller, const Asked& asked) {
  if (rules.empty() || caller.user == 0 || caller.user == own_user) return true;
  const auto by_user = [&](const Written& rule) {
    return has(rule, "users", std::to_string(caller.user));
  };
  const auto by_group = [&](const Written& rule) {
    return std::ranges::any_of(
        caller.groups, [&](gid_t group) { return has(rule, "groups", std::to_string(group)); });
  };
  const bool named = std::ranges::any_of(rules, by_user);
  return std::ranges::any_of(rules, [&](const Written& rule) {
    if (named ? !by_user(rule) : !by_group(rule)) return false;
    if (rule.contains("allow") && !has(rule, "allow", asked.operation)) return false;
    if (rule.contains("peers") && !asked.peer.empty() && !has(rule, "peers", asked.peer)) {
      return false;
    }
    return !rule.contains("labels") || !asked.label || has_label(rule, *asked.label);
  });
}

class Rules : public ::testing::TestWithParam<unsigned> {
 protected:
  std::string one_of(const Words& words) { return words.at(random_() % words.size()); }

  Words some_of(Words words) {
    std::erase_if(words, [&](const std::string&) { return random_() % 2 == 0; });
    return words;
  }

  std::vector<Written> draw_rules() {
    std::vector<Written> rules(random_() % 5);
    for (Written& rule : rules) {
      const Written choices{{"users", {"0", "7001", "7002", "7003"}},
                            {"groups", {"7001", "7005"}},
                            {"allow", {"get", "new", "claim", "rotate", "status", "reload"}},
                            {"peers", {"bob", "bo", "Bob"}},
                            {"labels", {"", "a", "ab*", "a**", "*b", "b?"}}};
      for (const auto& [setting, words] : choices) {
        if (random_() % 2 == 0) rule[setting] = some_of(words);
      }
      if (rule.contains("labels") && random_() % 8 == 0) rule["labels"].emplace_back("*");
      if (rule["users"].empty() && rule["groups"].empty()) rule["groups"] = {"7006"};
    }
    return rules;
  }

  Caller draw_caller() {
    const std::string user = one_of({"0", "7001", "7001", "7002", "7003", "7004", "7004", "7005"});
    Caller caller{static_cast<uid_t>(std::stoul(user)), {}};
    for (const std::string& group : some_of({"0", "7001", "7003", "7005", "7006"})) {
      caller.groups.push_back(static_cast<gid_t>(std::stoul(group)));
    }
    return caller;
  }

  /// Fills in `request`, and returns what it asks.
  Asked draw_request(v1::Request& request) {
    const std::string peer = one_of({"", "bob", "bo", "Bob", "carol"});
    const std::string label = one_of({"", "a", "ab", "abc", "a*", "a*c", "*b", "b", "b?", "bc"});
    request.set_peer(peer);
    switch (random_() % 9) {
      case 0:
        request.mutable_get()->set_label(label);
        return {"get", peer, label};
      case 1:
        request.mutable_watch()->set_label(label);
        return {"get", peer, label};
      case 2:
        request.mutable_new_keys()->set_label(label);
        return {"new", peer, label};
      case 3:
        request.mutable_claim()->set_label(label);
        return {"claim", peer, label};
      case 4:
        request.mutable_acknowledge();
        return {"claim", peer, {}};
      case 5:
        request.mutable_release();
        return {"claim", peer, {}};
      case 6:
        request.mutable_rotate();
        return {"rotate", peer, {}};
      case 7:
        request.mutable_status();
        return {"status", peer, {}};
      default:
        request.mutable_reload();
        return {"reload", "", {}};
    }
  }

 private:
  std::mt19937 random_{GetParam()};
};

std::string as_toml(const std::vector<Written>& rules) {
  std::string text;
  for (std::size_t i = 0; i < rules.size(); ++i) {
    text += fmt::format("[access.rule{}]\n", i);
    for (const auto& [setting, words] : rules[i]) text += fmt::format("{} = {}\n", setting, words);
  }
  return text;
}

bool admits(Access& access, const Caller& caller, const v1::Request& request) {
  try {
    access.admit(caller, request, Time());
    return true;
  } catch (const Denied&) {
    return false;
  }
}

TEST_P(Rules, EqualAPlainModel) {
  constexpr std::size_t configurations = 200;
  constexpr std::size_t requests = 50;
  std::size_t denials = 0;
  for (std::size_t round = 0; round < configurations; ++round) {
    const std::vector<Written> written = draw_rules();
    const std::string text = as_toml(written);
    AccessRules rules = read_access_rules(TomlTable::parse(as_bytes(text), "rules"));
    look_up_names(rules);
    Access access(std::move(rules), own_user);
    for (std::size_t i = 0; i < requests; ++i) {
      const Caller caller = draw_caller();
      v1::Request request;
      const Asked asked = draw_request(request);
      ASSERT_EQ(admits(access, caller, request), model(written, caller, asked))
          << fmt::format("{}user {} in {}: {} for {} under {}", text, caller.user, caller.groups,
                         asked.operation, asked.peer, asked.label.value_or("nothing"));
    }
    denials += access.denials();
  }
  EXPECT_GT(denials, configurations * requests / 5);
  EXPECT_LT(denials, configurations * requests * 4 / 5);
}

INSTANTIATE_TEST_SUITE_P(Seeded, Rules, ::testing::Values(1, 2, 3));

}  // namespace
}  // namespace treekey
