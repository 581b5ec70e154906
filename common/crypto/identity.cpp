#include "common/crypto/identity.hpp"

#include <openssl/evp.h>
#include <openssl/pem.h>

#include <algorithm>

#include "common/crypto/openssl.hpp"
#include "common/util/encoding.hpp"
#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey {
namespace {

using openssl::check;
using Bio = openssl::Handle<BIO, BIO_free>;
using Pkey = openssl::Handle<EVP_PKEY, EVP_PKEY_free>;

constexpr std::size_t private_key_size = 32;

Pkey load(const Secret& private_key) {
  return Pkey(check(EVP_PKEY_new_raw_private_key(EVP_PKEY_ED25519, nullptr,
                                                 private_key.bytes().data(), private_key.size()),
                    "load the identity"));
}

}  // namespace

PublicKey PublicKey::parse(std::string_view text) {
  // The text is never repeated, in case a secret was pasted in its place.
  constexpr std::string_view remedy = R"(copy the output of "treekey pubkey" on the peer)";
  const std::optional<Secret> decoded = from_base64(trim(text));
  PublicKey key;
  if (!decoded) reject("is not base64; {}", remedy);
  if (decoded->size() != key.bytes.size()) {
    reject("holds {} bytes, not {}; {}", decoded->size(), key.bytes.size(), remedy);
  }
  std::ranges::copy(decoded->bytes(), key.bytes.begin());
  if (key == PublicKey()) reject("is all zeros, which anyone can sign for; {}", remedy);
  return key;
}

std::string to_string(const PublicKey& key) { return to_base64(key.bytes); }

Identity::Identity(Secret private_key) : private_key_(std::move(private_key)) {
  std::size_t size = public_key_.bytes.size();
  check(EVP_PKEY_get_raw_public_key(load(private_key_).get(), public_key_.bytes.data(), &size),
        "derive the public key");
}

Identity Identity::generate(Random& random) {
  openssl::require_key_type("Ed25519");
  Secret private_key(private_key_size);
  random.fill_secret(private_key.writable());
  return Identity(std::move(private_key));
}

Identity Identity::from_pem(std::string_view text) {
  if (text.empty()) reject("is empty");
  openssl::require_key_type("Ed25519");
  const Bio bio(check(BIO_new_mem_buf(text.data(), static_cast<int>(text.size())), "read PEM"));
  const auto no_password = [](char*, int, int, void*) { return -1; };
  const Pkey key(PEM_read_bio_PrivateKey(bio.get(), nullptr, no_password, nullptr));
  openssl::take_error();
  if (!key) reject("is not an unencrypted private key in PKCS#8 PEM");
  if (EVP_PKEY_is_a(key.get(), "ED25519") == 0) reject("is not an Ed25519 key");
  Secret private_key(private_key_size);
  std::size_t size = private_key.size();
  check(EVP_PKEY_get_raw_private_key(key.get(), private_key.writable().data(), &size),
        "read the identity");
  return Identity(std::move(private_key));
}

Secret Identity::to_pem() const {
  const Bio bio(check(BIO_new(BIO_s_secmem()), "write PEM"));
  check(PEM_write_bio_PrivateKey(bio.get(), load(private_key_).get(), nullptr, nullptr, 0, nullptr,
                                 nullptr),
        "write PEM");
  Secret pem(BIO_ctrl_pending(bio.get()));
  check(BIO_read(bio.get(), pem.writable().data(), static_cast<int>(pem.size())), "write PEM");
  return pem;
}

}  // namespace treekey
