#pragma once

#include <string>
#include <vector>

#include "common/crypto/identity.hpp"
#include "common/util/clock.hpp"
#include "common/util/wipe.hpp"

namespace treekey {

/// What `treekey invite` gives to `treekey join`. docs/reference/protocol.md has the format.
struct Token {
  static constexpr std::size_t secret_size = 32;
  static constexpr std::size_t max_addresses = 16;

  Secret secret;
  PublicKey inviter_key;
  WallTime expires;  ///< by the inviter's clock, which alone decides
  /// These two come from another host, and parse_token() does not check them.
  std::string inviter_name;
  std::vector<std::string> addresses;
};

/// One word, with no line end.
WipedVector<char> format_token(const Token& token);

/// Finds the token in a text, in which a mailer or a chat may have wrapped, quoted or indented it.
/// Throws ErrorCode::invalid, with a message that repeats nothing of the text.
Token parse_token(std::string_view text);

}  // namespace treekey
