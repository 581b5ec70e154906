// Any bytes as a peer's state file, as they are and with the right checksum added: an Error, or a
// state that is fit for use under any configuration, and that is written as it is read.

#include <cassert>

#include "common/config/state_format.hpp"
#include "common/util/encoding.hpp"
#include "common/util/text.hpp"

using namespace treekey;

namespace {

void check_use(PairState state, const PeerConfig& config) {
  state.reconfigure(config);
  assert(state.psk.in_use.bytes().size() == (state.psk.in_use.exists() ? Psk::size : 0));
  const WipedVector<char> text = format_state(state);
  if (text.empty()) return;
  PairState again = parse_state(as_bytes(view(text)), "file");
  again.reconfigure(config);
  assert(again.key.in_use == state.key.in_use && again.key.next == state.key.next);
  assert(again.psk.in_use == state.psk.in_use && again.psk.next == state.psk.next);
}

void check_file(ByteView content) {
  PairState state;
  try {
    state = parse_state(content, "file");
  } catch (const Error& error) {
    assert(std::string_view(error.what()).starts_with("the state file file is "));
    return;
  }
  const Psk other_psk{Secret(Digest{1})};
  check_use(state, {.public_key = state.key.configured, .invitation = state.invitation});
  check_use(state, {.public_key = state.key.in_use, .psk = other_psk, .next_psk = state.psk.next});
  check_use(state,
            {.public_key = {{1}}, .next_public_key = state.key.spent, .next_psk = other_psk});
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  const ByteView content(data, size);
  check_file(content);
  const Digest digest = sha256(content);
  check_file(as_bytes(
      fmt::format("{}checksum {}\n", as_chars(content), to_hex(ByteView(digest).first(8)))));
  return 0;
}
