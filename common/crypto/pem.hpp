#pragma once

#include <openssl/bio.h>

#include <string_view>

#include "common/crypto/openssl.hpp"

/// What OpenSSL's PEM readers need.
namespace treekey::openssl {

using Bio = Handle<BIO, BIO_free>;

/// `text` must outlive the reader.
inline Bio reader_of(std::string_view text) {
  if (text.empty()) text = "";  // OpenSSL refuses a null pointer, whatever the size
  return Bio(check(BIO_new_mem_buf(text.data(), static_cast<int>(text.size())), "read PEM"));
}

/// Keeps OpenSSL from asking on the terminal.
inline int no_passphrase(char* /*buffer*/, int /*size*/, int /*writing*/, void* /*data*/) {
  return -1;
}

}  // namespace treekey::openssl
