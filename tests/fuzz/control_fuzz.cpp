// Any bytes on two control connections of a daemon that has a link, a key and a key to claim.
// Whatever they are, the daemon goes on answering.

#include "common/protocol/framing.hpp"
#include "tests/fuzz/pair.hpp"

using namespace treekey;
using namespace treekey::testing;

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  Pair pair;
  const ClientId maker = pair.node(1).ask(new_request(1));
  pair.pass(200);
  const std::string id = pair.node(1).take_replies(maker).at(0).keys(0).id();
  Node& node = pair.node(0);
  std::array clients{node.connect_client(), node.connect_client()};

  Script script(data, size);
  for (int steps = 0; steps < 16 && !script.ended(); ++steps) {
    const std::uint8_t choice = script.byte();
    ClientId& client = clients.at(choice & 1);
    std::string bytes;
    switch (choice >> 1 & 7) {
      case 0:
        bytes = script.text();
        break;
      case 1:  // the fuzzer could not guess a real ID
        append_frame(claim_request(id, script.byte() & 1), bytes);
        break;
      case 2:
        append_frame(acknowledge_request(id, script.byte() & 1), bytes);
        break;
      case 3:
        pair.pass(script.byte() % 32);
        pair.tick(std::chrono::milliseconds(50 * script.byte()));
        break;
      case 4:
        node.hang_up(std::exchange(client, node.connect_client()));
        break;
      default:
        bytes = script.frame();
    }
    node.engine().client_received(client, as_bytes(bytes));
    node.settle();
  }
  assert(node.report().name() == "peer");
  return 0;
}
