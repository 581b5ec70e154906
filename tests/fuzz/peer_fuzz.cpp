// Runs both peers, and lets the input damage, drop, repeat and invent the messages between them.
// Whatever it does, an ID that both sides serve must name one key.

#include "tests/fuzz/pair.hpp"

using namespace treekey;
using namespace treekey::testing;

namespace {

void step(Pair& pair, Script& script) {
  const std::uint8_t choice = script.byte();
  const int side = choice & 1;
  std::deque<std::string>& waiting = pair.to.at(side);
  switch (choice >> 1 & 7) {
    case 0:
      return pair.pass(script.byte());
    case 1:
      return pair.deliver(side, script.frame());
    case 2:
      return pair.deliver(side, script.text());
    case 3:
      if (!waiting.empty()) {
        std::string& frame = waiting.front();
        char& byte = frame[script.byte() % frame.size()];
        byte = static_cast<char>(byte ^ script.byte());
      }
      return;
    case 4:
      if (!waiting.empty()) waiting.pop_front();
      return;
    case 5:
      if (!waiting.empty()) pair.to.at(script.byte() & 1).push_back(std::string(waiting.front()));
      return;
    case 6:
      pair.node(side).ask(new_request(1 + script.byte() % 3));
      return;
    default:
      pair.tick(std::chrono::milliseconds(50 * script.byte()));
  }
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  Pair pair;
  Script script(data, size);
  for (int steps = 0; steps < 32 && !script.ended(); ++steps) step(pair, script);
  pair.pass(16);
  for (const int side : {0, 1}) {
    const v1::Reply ours = pair.node(side).call(get_request());
    if (ours.keys().empty()) continue;
    const v1::Reply theirs = pair.node(1 - side).call(get_request(ours.keys(0).id()));
    assert(theirs.keys_size() == 1 && theirs.keys(0).key() == ours.keys(0).key());
  }
  return 0;
}
