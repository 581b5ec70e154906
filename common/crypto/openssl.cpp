#include "common/crypto/openssl.hpp"

#include <openssl/err.h>

#include "common/util/fail.hpp"

namespace treekey::openssl {

std::string take_error() {
  const char* reason = ERR_reason_error_string(ERR_peek_error());
  ERR_clear_error();
  return reason != nullptr ? reason : "no reason given";
}

void fail_in(std::string_view action) {
  fail(ErrorCode::failed, "OpenSSL could not {}: {}", action, take_error());
}

}  // namespace treekey::openssl
