#include "common/crypto/openssl.hpp"

#include <openssl/err.h>
#include <openssl/evp.h>

#include "common/util/fail.hpp"
#include "common/util/text.hpp"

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

void require_key_type(const char* type) {
  ERR_clear_error();
  const Handle<EVP_KEYMGMT, EVP_KEYMGMT_free> found(EVP_KEYMGMT_fetch(nullptr, type, nullptr));
  if (found) return;
  const char* details = "";
  ERR_peek_error_data(&details, nullptr);
  const std::string shown = printable(details);
  fail(ErrorCode::failed,
       "OpenSSL offers no {} ({}: {}); enable it in openssl.cnf, where fips=yes can hide it, or "
       "give this program another file in OPENSSL_CONF",
       type, take_error(), shown);
}

}  // namespace treekey::openssl
