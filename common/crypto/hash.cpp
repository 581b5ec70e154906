#include "common/crypto/hash.hpp"

#include <openssl/core_names.h>
#include <openssl/evp.h>
#include <openssl/kdf.h>

#include <algorithm>
#include <cassert>

#include "common/crypto/openssl.hpp"
#include "common/util/wipe.hpp"

namespace treekey {
namespace {

using openssl::check;
using openssl::Handle;
using MacContext = Handle<EVP_MAC_CTX, EVP_MAC_CTX_free>;
using KdfContext = Handle<EVP_KDF_CTX, EVP_KDF_CTX_free>;

OSSL_PARAM octets(const char* name, ByteView bytes) {
  return OSSL_PARAM_construct_octet_string(name, const_cast<std::uint8_t*>(bytes.data()),
                                           bytes.size());
}

KdfContext make_hkdf_expand() {
  const Handle<EVP_KDF, EVP_KDF_free> hkdf(
      check(EVP_KDF_fetch(nullptr, "HKDF", nullptr), "load HKDF"));
  KdfContext context(check(EVP_KDF_CTX_new(hkdf.get()), "set up HKDF"));
  std::string digest = "SHA256";
  int mode = EVP_KDF_HKDF_MODE_EXPAND_ONLY;
  const std::array params{OSSL_PARAM_construct_utf8_string(OSSL_KDF_PARAM_DIGEST, digest.data(), 0),
                          OSSL_PARAM_construct_int(OSSL_KDF_PARAM_MODE, &mode),
                          OSSL_PARAM_construct_end()};
  check(EVP_KDF_CTX_set_params(context.get(), params.data()), "set up HKDF");
  return context;
}

MacContext make_mac(const char* name) {
  const Handle<EVP_MAC, EVP_MAC_free> mac(
      check(EVP_MAC_fetch(nullptr, name, nullptr), "load a MAC"));
  return MacContext(check(EVP_MAC_CTX_new(mac.get()), "set up a MAC"));
}

/// An empty `key` stands for the context's last key.
void authenticate(const MacContext& mac, ByteView key, std::initializer_list<ByteView> parts,
                  ByteSpan output) {
  std::size_t size = 0;
  check(EVP_MAC_init(mac.get(), key.empty() ? nullptr : key.data(), key.size(), nullptr),
        "compute a MAC");
  for (const ByteView part : parts) {
    check(EVP_MAC_update(mac.get(), part.data(), part.size()), "compute a MAC");
  }
  check(EVP_MAC_final(mac.get(), output.data(), &size, output.size()), "compute a MAC");
}

/// HMAC-SHA-256. Setting a key is about half of the work for a short message, and the key schedule
/// uses a key several times in a row, so a key is set only when it differs from the last one.
class Hmac {
 public:
  Hmac() {
    std::string digest = "SHA256";
    const std::array params{
        OSSL_PARAM_construct_utf8_string(OSSL_MAC_PARAM_DIGEST, digest.data(), 0),
        OSSL_PARAM_construct_end()};
    check(EVP_MAC_CTX_set_params(context_.get(), params.data()), "set up HMAC");
    // Before 3.0.3, OpenSSL reports success for a reused key but gives a wrong result. A provider
    // can be older than the library, so this tries it rather than asking for the version.
    const Digest zeros{};
    Digest fresh;
    Digest reused;
    authenticate(context_, zeros, {zeros}, fresh);
    authenticate(context_, {}, {zeros}, reused);
    can_reuse_key_ = fresh == reused;
  }

  void compute(ByteView key, std::initializer_list<ByteView> parts, ByteSpan output) {
    assert(!key.empty());
    if (can_reuse_key_ && equal_in_constant_time(key, key_)) {
      return authenticate(context_, {}, parts, output);
    }
    wipe(key_);
    key_.clear();  // in case the next line throws
    authenticate(context_, key, parts, output);
    key_.assign(key.begin(), key.end());
  }

 private:
  MacContext context_ = make_mac("HMAC");
  bool can_reuse_key_ = false;
  WipedVector<std::uint8_t> key_;
};

struct Contexts {
  Handle<EVP_MD, EVP_MD_free> sha256{check(EVP_MD_fetch(nullptr, "SHA256", nullptr), "load SHA")};
  Handle<EVP_MD_CTX, EVP_MD_CTX_free> digest{check(EVP_MD_CTX_new(), "set up SHA")};
  MacContext siphash = make_mac("SIPHASH");
  Hmac extract;  // apart from expand_block, since its key is nearly always the same salt
  Hmac expand_block;
  KdfContext expand = make_hkdf_expand();
  bool holds_keys = false;
};

Contexts& contexts() {
  thread_local Contexts instance;
  return instance;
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

// RFC 5869 defines Extract as this HMAC. OpenSSL's HKDF would look HMAC up anew at every call.
void hkdf_extract(ByteView salt, ByteView input, std::span<std::uint8_t, 32> key) {
  contexts().holds_keys = true;
  contexts().extract.compute(salt, {input}, key);
}

void hkdf_expand(ByteView key, ByteView info, ByteSpan output) {
  assert(!key.empty());
  contexts().holds_keys = true;
  if (Digest block; output.size() <= block.size()) {  // one HMAC too, and for the same reason
    constexpr std::array<std::uint8_t, 1> counter{1};
    contexts().expand_block.compute(key, {info, counter}, block);
    std::copy_n(block.begin(), output.size(), output.begin());
    return wipe(block);
  }
  const std::array params{octets(OSSL_KDF_PARAM_KEY, key), octets(OSSL_KDF_PARAM_INFO, info),
                          OSSL_PARAM_construct_end()};
  check(EVP_KDF_derive(contexts().expand.get(), output.data(), output.size(), params.data()),
        "derive a key");
}

Tag siphash(ByteView key, ByteView header, ByteView body) {
  Tag tag;
  contexts().holds_keys = true;
  authenticate(contexts().siphash, key, {header, body}, tag);
  return tag;
}

void forget_hash_keys() {
  if (!contexts().holds_keys) return;
  const Digest zeros{};
  Digest unused;
  hkdf_extract(zeros, zeros, unused);
  hkdf_expand(zeros, zeros, unused);
  std::array<std::uint8_t, 2 * sizeof(Digest)> two_blocks;
  hkdf_expand(zeros, zeros, two_blocks);
  siphash(ByteView(zeros).first(sizeof(Tag)), zeros, zeros);
  sha256(zeros, unused);
  contexts().holds_keys = false;
}

}  // namespace treekey
