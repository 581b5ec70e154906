// Any bytes as the input of `treekey join`, and as the content of a token whose checksum is right:
// an Error that repeats nothing of the input, or a token that is written as it is read, and whose
// name and addresses are either refused or plain text.

#include <algorithm>
#include <cassert>

#include "common/config/config.hpp"
#include "common/config/token.hpp"
#include "common/util/encoding.hpp"
#include "common/util/text.hpp"

using namespace treekey;

namespace {

bool is_plain_text(std::string_view text, std::string_view forbidden = "") {
  return std::ranges::all_of(text, [](char c) { return c >= ' ' && c <= '~'; }) &&
         text.find_first_of(forbidden) == std::string_view::npos;
}

template <typename Check>
void check_foreign_text(const Check& accepted_form) {
  try {
    assert(is_plain_text(accepted_form(), "\"\\/ "));
  } catch (const Error& error) {
    assert(is_plain_text(error.what()));
  }
}

void check_input(std::string_view input) {
  Token token;
  try {
    token = parse_token(input);
  } catch (const Error& error) {
    const std::string_view message = error.what();
    assert(error.code() == ErrorCode::invalid && message.size() < 130 && is_plain_text(message));
    return;
  }
  const WipedVector<char> text = format_token(token);
  const Token again = parse_token(view(text));
  assert(again.secret == token.secret && again.inviter_key == token.inviter_key);
  assert(again.expires == token.expires && again.inviter_name == token.inviter_name);
  assert(again.addresses == token.addresses);
  assert(printable(view(text)) == "treekey1-..." && format_time(token.expires).size() == 20);
  check_foreign_text([&] {
    check_peer_name(token.inviter_name);
    return token.inviter_name;
  });
  for (const std::string& address : token.addresses) {
    check_foreign_text([&] { return to_string(Address::parse_to_dial(address)); });
  }
}

std::string token_around(std::string_view content) {
  std::string bytes{static_cast<char>(content.size() >> 8), static_cast<char>(content.size())};
  bytes += static_cast<char>(sha256(as_bytes(bytes)).front());
  bytes += std::string(Token::secret_size, 's') + std::string(content);
  const Digest checksum = sha256(as_bytes(bytes));
  return "treekey1-" + to_hex(as_bytes(bytes)) + to_hex(ByteView(checksum).first(8));
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  const std::string_view input = as_chars({data, size});
  assert(is_plain_text(printable(input)));
  check_input(input);
  check_input(token_around(input.substr(0, 4096)));
  return 0;
}
