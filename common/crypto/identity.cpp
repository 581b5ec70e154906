#include "common/crypto/identity.hpp"

#include <openssl/asn1.h>
#include <openssl/evp.h>
#include <openssl/pem.h>

#include <algorithm>

#include "common/crypto/pem.hpp"
#include "common/util/encoding.hpp"
#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey {
namespace {

using openssl::Bio;
using openssl::check;
using openssl::no_passphrase;
using openssl::reader_of;
using Pkey = openssl::Handle<EVP_PKEY, EVP_PKEY_free>;
using SigningContext = openssl::Handle<EVP_MD_CTX, EVP_MD_CTX_free>;

Pkey load(const Secret& private_key) {
  return Pkey(check(EVP_PKEY_new_raw_private_key(EVP_PKEY_ED25519, nullptr,
                                                 private_key.bytes().data(), private_key.size()),
                    "load the identity"));
}

/// Empty if the text has no "PRIVATE KEY" block.
Secret der_of(std::string_view pem) {
  unsigned char* bytes = nullptr;
  long size = 0;
  if (PEM_bytes_read_bio_secmem(&bytes, &size, nullptr, PEM_STRING_PKCS8INF, reader_of(pem).get(),
                                no_passphrase, nullptr) <= 0) {
    return {};
  }
  Secret der(ByteView(bytes, static_cast<std::size_t>(size)));
  OPENSSL_secure_clear_free(bytes, der.size());
  return der;
}

struct DerElement {
  int tag = 0;
  int tag_class = 0;
  ByteView content;
};

/// Takes the first element off `der`. OpenSSL's functions for whole sequences would leave unwiped
/// copies of the key.
std::optional<DerElement> take_element(ByteView& der) {
  constexpr int malformed_or_indefinite = 0x81;
  DerElement element;
  const unsigned char* content = der.data();
  long size = 0;
  if ((ASN1_get_object(&content, &size, &element.tag, &element.tag_class,
                       static_cast<long>(der.size())) &
       malformed_or_indefinite) != 0) {
    return std::nullopt;
  }
  element.content = {content, static_cast<std::size_t>(size)};
  der = der.subspan(static_cast<std::size_t>(content - der.data()) + element.content.size());
  return element;
}

/// From the fields of a PKCS#8 sequence. Null if they are none.
Pkey key_from_fields(ByteView fields) {
  const int size = static_cast<int>(fields.size());
  Secret der(static_cast<std::size_t>(ASN1_object_size(1, size, V_ASN1_SEQUENCE)));
  unsigned char* content = der.writable().data();
  ASN1_put_object(&content, 1, size, V_ASN1_SEQUENCE, V_ASN1_UNIVERSAL);
  std::ranges::copy(fields, content);
  const unsigned char* start = der.bytes().data();
  const openssl::Handle<PKCS8_PRIV_KEY_INFO, PKCS8_PRIV_KEY_INFO_free> info(
      d2i_PKCS8_PRIV_KEY_INFO(nullptr, &start, static_cast<long>(der.size())));
  return Pkey(info ? EVP_PKCS82PKEY(info.get()) : nullptr);
}

struct ParsedKey {
  Pkey key;                                     ///< null if the text holds none
  std::vector<std::uint8_t> stated_public_key;  ///< with some ASN.1 framing in front; may be empty
};

/// Version 2 (RFC 5958) adds the public key as a last field, [1], for which OpenSSL 3.0 refuses the
/// whole. So OpenSSL gets the fields before that one.
ParsedKey parse_pkcs8_version_2(std::string_view pem) {
  const Secret der = der_of(pem);
  ByteView whole = der.bytes();
  const std::optional<DerElement> sequence = take_element(whole);
  if (!sequence || sequence->tag != V_ASN1_SEQUENCE) return {};
  for (ByteView rest = sequence->content;;) {
    const ByteView before = sequence->content.first(sequence->content.size() - rest.size());
    const std::optional<DerElement> field = take_element(rest);
    if (!field) return {};
    if (field->tag_class == V_ASN1_CONTEXT_SPECIFIC && field->tag == 1) {
      return {key_from_fields(before), {field->content.begin(), field->content.end()}};
    }
  }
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

bool PublicKey::has_signed(ByteView message, ByteView signature) const {
  const Pkey key(
      check(EVP_PKEY_new_raw_public_key(EVP_PKEY_ED25519, nullptr, bytes.data(), bytes.size()),
            "load a public key"));
  const SigningContext context(check(EVP_MD_CTX_new(), "check a signature"));
  check(EVP_DigestVerifyInit(context.get(), nullptr, nullptr, nullptr, key.get()),
        "check a signature");
  const bool valid = EVP_DigestVerify(context.get(), signature.data(), signature.size(),
                                      message.data(), message.size()) == 1;
  openssl::take_error();
  return valid;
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
  ParsedKey parsed{
      Pkey(PEM_read_bio_PrivateKey(reader_of(text).get(), nullptr, no_passphrase, nullptr))};
  if (!parsed.key) parsed = parse_pkcs8_version_2(text);
  const Pkey& key = parsed.key;
  openssl::take_error();
  if (!key) reject("is not an unencrypted private key in PKCS#8 PEM");
  if (EVP_PKEY_is_a(key.get(), "ED25519") == 0) reject("is not an Ed25519 key");
  Secret private_key(private_key_size);
  std::size_t size = private_key.size();
  check(EVP_PKEY_get_raw_private_key(key.get(), private_key.writable().data(), &size),
        "read the identity");
  Identity identity(std::move(private_key));
  if (!parsed.stated_public_key.empty() &&
      !as_chars(parsed.stated_public_key).ends_with(as_chars(identity.public_key().bytes))) {
    reject("is damaged: its public key does not belong to its private key");
  }
  return identity;
}

Signature Identity::sign(ByteView message) const {
  const SigningContext context(check(EVP_MD_CTX_new(), "sign"));
  check(EVP_DigestSignInit(context.get(), nullptr, nullptr, nullptr, load(private_key_).get()),
        "sign");
  Signature signature;
  std::size_t size = signature.size();
  check(EVP_DigestSign(context.get(), signature.data(), &size, message.data(), message.size()),
        "sign");
  return signature;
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
