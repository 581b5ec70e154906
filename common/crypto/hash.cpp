#include "common/crypto/hash.hpp"

#include <openssl/core_names.h>
#include <openssl/evp.h>
#include <openssl/kdf.h>

#include "common/crypto/openssl.hpp"

namespace treekey {
namespace {

using openssl::check;
using openssl::Handle;
using KdfContext = Handle<EVP_KDF_CTX, EVP_KDF_CTX_free>;

OSSL_PARAM octets(const char* name, ByteView bytes) {
  return OSSL_PARAM_construct_octet_string(name, const_cast<std::uint8_t*>(bytes.data()),
                                           bytes.size());
}

KdfContext make_hkdf(int mode) {
  const Handle<EVP_KDF, EVP_KDF_free> hkdf(
      check(EVP_KDF_fetch(nullptr, "HKDF", nullptr), "load HKDF"));
  KdfContext context(check(EVP_KDF_CTX_new(hkdf.get()), "set up HKDF"));
  std::string digest = "SHA256";
  const std::array params{OSSL_PARAM_construct_utf8_string(OSSL_KDF_PARAM_DIGEST, digest.data(), 0),
                          OSSL_PARAM_construct_int(OSSL_KDF_PARAM_MODE, &mode),
                          OSSL_PARAM_construct_end()};
  check(EVP_KDF_CTX_set_params(context.get(), params.data()), "set up HKDF");
  return context;
}

struct Contexts {
  Handle<EVP_MD, EVP_MD_free> sha256{check(EVP_MD_fetch(nullptr, "SHA256", nullptr), "load SHA")};
  Handle<EVP_MD_CTX, EVP_MD_CTX_free> digest{check(EVP_MD_CTX_new(), "set up SHA")};
  Handle<EVP_MAC, EVP_MAC_free> siphash{
      check(EVP_MAC_fetch(nullptr, "SIPHASH", nullptr), "load SipHash")};
  Handle<EVP_MAC_CTX, EVP_MAC_CTX_free> mac{
      check(EVP_MAC_CTX_new(siphash.get()), "set up SipHash")};
  KdfContext extract = make_hkdf(EVP_KDF_HKDF_MODE_EXTRACT_ONLY);
  KdfContext expand = make_hkdf(EVP_KDF_HKDF_MODE_EXPAND_ONLY);
  bool holds_keys = false;
};

Contexts& contexts() {
  thread_local Contexts instance;
  return instance;
}

void derive(const KdfContext& context, ByteView key, const OSSL_PARAM& other, ByteSpan output) {
  contexts().holds_keys = true;
  const std::array params{octets(OSSL_KDF_PARAM_KEY, key), other, OSSL_PARAM_construct_end()};
  check(EVP_KDF_derive(context.get(), output.data(), output.size(), params.data()), "derive a key");
}

}  // namespace

void sha256(ByteView data, std::span<std::uint8_t, 32> digest) {
  EVP_MD_CTX* context = contexts().digest.get();
  check(EVP_DigestInit_ex2(context, contexts().sha256.get(), nullptr), "hash");
  check(EVP_DigestUpdate(context, data.data(), data.size()), "hash");
  check(EVP_DigestFinal_ex(context, digest.data(), nullptr), "hash");
}

Digest sha256(ByteView data) {
  Digest digest;
  sha256(data, digest);
  return digest;
}

void hkdf_extract(ByteView salt, ByteView input, std::span<std::uint8_t, 32> key) {
  derive(contexts().extract, input, octets(OSSL_KDF_PARAM_SALT, salt), key);
}

void hkdf_expand(ByteView key, ByteView info, ByteSpan output) {
  derive(contexts().expand, key, octets(OSSL_KDF_PARAM_INFO, info), output);
}

Tag siphash(ByteView key, ByteView header, ByteView body) {
  EVP_MAC_CTX* context = contexts().mac.get();
  Tag tag;
  std::size_t size = 0;
  check(EVP_MAC_init(context, key.data(), key.size(), nullptr), "compute a tag");
  check(EVP_MAC_update(context, header.data(), header.size()), "compute a tag");
  check(EVP_MAC_update(context, body.data(), body.size()), "compute a tag");
  check(EVP_MAC_final(context, tag.data(), &size, tag.size()), "compute a tag");
  return tag;
}

void forget_hash_keys() {
  if (!contexts().holds_keys) return;
  // Some versions of OpenSSL free a replaced salt without wiping it, so salts are never secret.
  const Digest zeros{};
  Digest unused;
  hkdf_extract(zeros, zeros, unused);
  hkdf_expand(zeros, zeros, unused);
  siphash(ByteView(zeros).first(sizeof(Tag)), zeros, zeros);
  sha256(zeros, unused);
  contexts().holds_keys = false;
}

}  // namespace treekey
