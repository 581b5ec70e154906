// The commands that fetch keys.

#include <unistd.h>

#include <algorithm>
#include <sstream>

#include "client/cli/output.hpp"
#include "common/crypto/key_id.hpp"
#include "common/util/fail.hpp"
#include "common/util/files.hpp"
#include "common/util/text.hpp"

namespace treekey::cli {
namespace {

constexpr std::size_t max_id_list_size = 32 << 20;

std::vector<std::string> read_ids() {
  const auto text = decode_text(read_all(STDIN_FILENO, "standard input", max_id_list_size));
  std::istringstream lines{std::string(view(text))};
  std::vector<std::string> ids;
  std::size_t number = 1;
  for (std::string line; std::getline(lines, line); ++number) {
    std::istringstream words{std::string(trim(line))};
    for (std::string word; words >> word;) {
      try {
        ids.push_back(to_string(KeyId::parse(word)));
      } catch (const Error& error) {
        reject("line {} of standard input holds something other than IDs: {}", number,
               error.what());
      }
    }
  }
  if (ids.empty()) reject("standard input holds no key IDs; give one a line");
  return ids;
}

}  // namespace

void get(const Arguments& arguments) {
  Client client(arguments.client);
  const Key key = arguments.id ? client.get_by_id(arguments.peer, *arguments.id, arguments.key)
                               : client.get(arguments.peer, arguments.key);
  Text text;
  append_key(text, key, arguments.format);
  print(text);
}

void new_keys(const Arguments& arguments) {
  if (arguments.format == Format::raw) {
    reject("new prints an ID beside each key, so it cannot print raw; choose base64 or hex");
  }
  const auto print_keys = [&](const std::vector<Key>& keys) {
    Text text;
    for (const Key& key : keys) {
      if (arguments.format != Format::json) append(text, key.id + " ");
      append_key(text, key, arguments.format);
    }
    print(text);
  };
  Client(arguments.client).new_keys(arguments.peer, arguments.count, arguments.key, print_keys);
}

void claim(const Arguments& arguments) {
  std::vector<std::string> ids;
  for (const std::string& id : arguments.ids) {
    std::ranges::move(id == "-" ? read_ids() : std::vector{id}, std::back_inserter(ids));
  }
  const auto print_keys = [&](const std::vector<Key>& keys) {
    Text text;
    for (const Key& key : keys) append_key(text, key, arguments.format);
    print(text);
  };
  Client(arguments.client).claim(arguments.peer, ids, arguments.key.label, print_keys);
}

void rotate(const Arguments& arguments) {
  Client client(arguments.client);
  const std::string id = client.rotate(arguments.peer);
  if (arguments.format != Format::json) return print_line(id);
  const std::string peer = client.get_by_id(arguments.peer, id).peer;
  print_line(fmt::format(R"({{"peer":{},"id":"{}"}})", json_string(peer), id));
}

}  // namespace treekey::cli
