// Makes every call that libtreekey had for C++ in versions 0.1 and 0.2, and prints every field of
// the results. It must compile against the headers of both.
//
// Usage: caller SOCKET|FILE.toml TIMEOUT_MS COMMAND [ARGUMENT...]

#include <array>
#include <iomanip>
#include <iostream>
#include <map>
#include <treekey/client.hpp>

namespace {

using namespace treekey;
using namespace std::chrono_literals;
using Words = std::vector<std::string>;

void print(const Secret& secret) {
  constexpr std::string_view digits = "0123456789abcdef";
  for (const unsigned byte : secret.bytes()) std::cout << digits[byte / 16] << digits[byte % 16];
  std::cout << '\n';
}

void print(const Key& key) {
  std::cout << key.peer << ' ' << key.id << ' ';
  print(key.secret);
}

void print(const std::vector<Key>& keys) {
  for (const Key& key : keys) print(key);
}

/// One line of JSON, with the names of "treekey status --json".
void print(const PeerStatus& peer) {
  const auto field = [](const char* name, const auto& value) {
    std::cout << ", " << std::quoted(name) << ": " << value;
  };
  std::cout << R"({"name": )" << std::quoted(peer.name) << std::boolalpha;
  field("state", std::quoted(peer.state));
  field("public_key", std::quoted(peer.public_key));
  field("address", std::quoted(peer.address));
  field("role", std::quoted(peer.leader ? "leader" : "follower"));
  field("key_id", std::quoted(peer.key_id));
  field("key_age_ms", peer.key_age.count());
  field("group", std::quoted(peer.group));
  field("post_quantum", peer.post_quantum);
  field("last_error", std::quoted(peer.last_error));
  field("steps", peer.steps);
  field("round_trips", peer.round_trips);
  field("agreements", peer.agreements);
  field("pool", peer.pool);
  field("pool_target", peer.pool_target);
  field("unclaimed", peer.unclaimed);
  field("bytes_sent", peer.bytes_sent);
  field("bytes_received", peer.bytes_received);
  std::cout << "}\n";
}

void print(const Status& status) {
  std::cout << status.version << ' ' << status.public_key << '\n';
  for (const PeerStatus& peer : status.peers) print(peer);
}

/// Prints each new key, and ends when the daemon goes away.
void watch(const ClientOptions& options, const std::string& peer, const KeyOptions& use) {
  Watcher first(options, "");
  Watcher watcher(std::move(first));
  watcher = Watcher(options, peer, use);
  while (watcher.outage().empty()) {
    if (watcher.wait(100ms) && watcher.key()) print(*watcher.key());
  }
  std::cout << watcher.outage() << '\n';
}

void use_secrets() {
  const std::array<std::uint8_t, 3> bytes{0, 0xab, 0};
  const Secret copied(bytes);
  Secret zeros(bytes.size());
  Secret moved(std::move(zeros));
  std::cout << std::boolalpha << (moved == copied) << '\n';
  moved.writable()[1] = 0xab;
  Secret assigned;
  std::cout << assigned.empty() << '\n';
  assigned = std::move(moved);
  std::cout << (assigned == copied) << '\n' << assigned.size() << '\n';
  print(assigned);
}

void call(const ClientOptions& options, const std::string& command, const Words& words) {
  Client first;
  Client client(std::move(first));
  client = Client(options);

  // The arguments stand in one order: PEER LABEL, then BITS and a count or an ID, or else IDs.
  const auto peer = [&] { return words.at(0); };
  const auto label = [&] { return words.at(1); };
  const auto use = [&] {
    return KeyOptions{label(), static_cast<unsigned>(std::stoul(words.at(2)))};
  };
  const auto count = [&] { return std::stoul(words.at(3)); };
  const auto ids = [&] { return Words(words.begin() + 2, words.end()); };
  const auto receive = [](const std::vector<Key>& keys) { print(keys); };
  const auto refuse = [](const std::vector<Key>&) { throw Error(ErrorCode::failed, "refused"); };

  const std::map<std::string, std::function<void()>> commands{
      {"get", [&] { print(client.get(peer(), use())); }},
      {"get-by-id", [&] { print(client.get_by_id(peer(), words.at(3), use())); }},
      {"new", [&] { print(client.new_keys(peer(), count(), use())); }},
      {"new-with-callback", [&] { client.new_keys(peer(), count(), use(), receive); }},
      {"claim", [&] { print(client.claim(peer(), ids(), label())); }},
      {"claim-with-callback", [&] { client.claim(peer(), ids(), label(), receive); }},
      {"claim-and-throw", [&] { client.claim(peer(), ids(), label(), refuse); }},
      {"rotate", [&] { std::cout << client.rotate(peer()) << '\n'; }},
      {"status", [&] { print(words.empty() ? client.status() : client.status(peer())); }},
      {"reload", [&] { client.reload(); }},
      {"watch", [&] { watch(options, peer(), use()); }},
      {"secrets", use_secrets}};
  commands.at(command)();
}

}  // namespace

int main(int argc, char** argv) {
  const Words words(argv + 1, argv + argc);
  std::cout << std::unitbuf;
  ClientOptions options;
  (words.at(0).ends_with(".toml") ? options.config : options.socket) = words.at(0);
  options.timeout = std::chrono::milliseconds(std::stol(words.at(1)));
  try {
    call(options, words.at(2), Words(words.begin() + 3, words.end()));
  } catch (const Error& error) {
    std::cerr << static_cast<int>(error.code()) << ' ' << error.what() << '\n';
    return error.exit_code();
  }
}
