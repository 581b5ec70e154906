#include "common/crypto/openssl.hpp"

#include <openssl/err.h>

#include "common/util/fail.hpp"

namespace treekey::openssl {

std::string describe(unsigned long error) {
  const char* reason = ERR_reason_error_string(error);
  return reason != nullptr ? reason : "no reason given";
}

std::string take_error() {
  const unsigned long first = ERR_peek_error();
  ERR_clear_error();
  return describe(first);
}

void fail_in(std::string_view action) {
  fail(ErrorCode::failed, "OpenSSL could not {}: {}", action, take_error());
}

}  // namespace treekey::openssl
