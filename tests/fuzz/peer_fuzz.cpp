// Runs both peers, and lets the input damage, drop, repeat and invent the messages between them.
// Whatever it does, an ID that both sides serve must name one key, and the two must have
// credentials in common.

#include "tests/fuzz/pair.hpp"

using namespace treekey;
using namespace treekey::testing;

namespace {

/// Bytes from this one up choose a step of an operator. As the first byte, they also start the pair
/// in the middle of a change.
constexpr std::uint8_t first_operator_step = 0xf0;

void operate(Pair& pair, Node& node, int step) {
  switch (step) {
    case 0:
      node.credentials.make_next_identity(pair.random());
      break;
    case 1:
      node.credentials.next_identity.reset();
      break;
    case 2:
      if (node.credentials.next_identity && !node.report().lacks_next_identity()) {
        node.credentials.switch_identity();
      }
      break;
    case 3:
      node.state.condition = StateDisk::Condition::full;
      break;
    default:
      node.state.condition = StateDisk::Condition::sound;
  }
  node.reload();
}

void step(Pair& pair, Script& script) {
  const std::uint8_t choice = script.byte();
  const int side = choice & 1;
  if (choice >= first_operator_step) return operate(pair, pair.node(side), choice >> 1 & 7);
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
  Pair pair(size > 0 && data[0] >= first_operator_step);
  Script script(data, size);
  for (int steps = 0; steps < 32 && !script.ended(); ++steps) step(pair, script);
  pair.pass(16);
  assert(have_credentials_in_common(pair.node(0), pair.node(1)));
  for (const int side : {0, 1}) {
    const v1::Reply ours = pair.node(side).call(get_request());
    if (ours.keys().empty()) continue;
    const v1::Reply theirs = pair.node(1 - side).call(get_request(ours.keys(0).id()));
    assert(theirs.keys_size() == 1 && theirs.keys(0).key() == ours.keys(0).key());
  }
  return 0;
}
