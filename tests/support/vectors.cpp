#include "tests/support/vectors.hpp"

#include <boost/json/parse.hpp>
#include <boost/json/value_to.hpp>
#include <fstream>
#include <stdexcept>

namespace treekey::vectors {
namespace {

namespace json = boost::json;

json::array load(const std::string& name) {
  std::ifstream file("tests/data/" + name);
  std::string text;
  if (!std::getline(file, text, '\0')) throw std::runtime_error("run from the project's root");
  return json::parse(text).as_array();
}

template <typename T = Numbers>
T field(const json::value& entry, const char* name) {
  return json::value_to<T>(entry.at(name));
}

}  // namespace

std::vector<Learning> learning() {
  std::vector<Learning> cases;
  for (const json::value& e : load("learning.json")) {
    cases.push_back({Settings(field<int>(e, "k"), field<int>(e, "l"), field<int>(e, "m"),
                              field<int>(e, "n"), parse_rule(field<std::string>(e, "rule"))),
                     field<std::size_t>(e, "batch"), field<std::vector<Numbers>>(e, "inputs"),
                     field(e, "leader_before"), field(e, "follower_before"),
                     field(e, "leader_outputs"), field(e, "follower_outputs"),
                     field(e, "leader_after"), field(e, "follower_after")});
  }
  return cases;
}

std::vector<Equalization> equalization() {
  std::vector<Equalization> cases;
  for (const json::value& e : load("equalization.json")) {
    cases.push_back({field<std::string>(e, "name"), field<int>(e, "l"), field(e, "weights"),
                     field(e, "equalized"), field(e, "kept"), field<std::string>(e, "secret")});
  }
  return cases;
}

}  // namespace treekey::vectors
