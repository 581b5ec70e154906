#include "client/etsi/tls.hpp"

#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/ssl.h>

#include "common/config/secret_files.hpp"
#include "common/crypto/pem.hpp"
#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey::etsi {
namespace {

using openssl::check;
using openssl::Handle;

void use_certificate(SSL_CTX* context, const std::vector<Certificate>& chain, const Path& path) {
  if (X509_get0_pubkey(chain.front().get()) == nullptr) {
    ASN1_OBJECT* type = nullptr;
    X509_PUBKEY_get0_param(&type, nullptr, nullptr, nullptr,
                           X509_get_X509_PUBKEY(chain.front().get()));
    openssl::require_key_type(OBJ_nid2sn(OBJ_obj2nid(type)));
  }
  bool usable = SSL_CTX_use_certificate(context, chain.front().get()) == 1;
  for (const Certificate& issuer : std::span(chain).subspan(1)) {
    usable = usable && SSL_CTX_add1_chain_cert(context, issuer.get()) == 1;
  }
  if (!usable) {
    reject("{} cannot be used ({}); have a stronger one issued", printable(path.string()),
           openssl::take_error());
  }
}

void use_private_key(SSL_CTX* context, const GatewayConfig& config,
                     const std::optional<FreshCredential>& fresh) {
  const Path& configured = config.private_key.path;
  const Path name = configured.filename();
  const bool has_credential = prefer_credential(name) != name;
  const bool use_fresh = has_credential && fresh && fresh->replaces(configured);
  const Path& path = use_fresh ? fresh->source : configured;
  const WipedVector<char> text =
      use_fresh ? fresh->text : read_secret_file(prefer_credential(configured), config.secrets_dir);
  const Handle<EVP_PKEY, EVP_PKEY_free> key(PEM_read_bio_PrivateKey(
      openssl::reader_of(view(text)).get(), nullptr, openssl::no_passphrase, nullptr));
  if (!key) {
    reject(R"({} holds no PEM private key, or one with a passphrase; convert it with )"
           R"("openssl pkey")",
           printable(path.string()));
  }
  if (X509_check_private_key(SSL_CTX_get0_certificate(context), key.get()) != 1) {
    reject("{} is not the key of the first certificate in certificate; name a matching pair{}",
           printable(path.string()),
           has_credential && !use_fresh
               ? R"(, and run "systemctl reload" or "systemctl restart", since SIGHUP does not )"
                 "renew a systemd credential"
               : "");
  }
  check(SSL_CTX_use_PrivateKey(context, key.get()), "use the private key");
}

void trust(SSL_CTX* context, const std::vector<Certificate>& authorities) {
  for (const Certificate& authority : authorities) {
    check(X509_STORE_add_cert(SSL_CTX_get_cert_store(context), authority.get()), "trust a CA");
    check(SSL_CTX_add_client_CA(context, authority.get()), "trust a CA");
  }
  // An intermediate CA can then be trusted without its root, and so without its siblings.
  X509_VERIFY_PARAM_set_flags(SSL_CTX_get0_param(context), X509_V_FLAG_PARTIAL_CHAIN);
}

/// Everything is set explicitly, since a system's openssl.cnf changes the defaults.
void set_policy(SSL_CTX* context) {
  check(SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION), "set the TLS version");
  check(SSL_CTX_set_max_proto_version(context, TLS1_3_VERSION), "set the TLS version");
  check(SSL_CTX_set_cipher_list(context, "ECDHE+AESGCM:ECDHE+CHACHA20"), "set the ciphers");
  check(SSL_CTX_set_ciphersuites(
            context, "TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256:TLS_AES_128_GCM_SHA256"),
        "set the ciphers");
  if (SSL_CTX_set1_groups_list(context, "X25519MLKEM768/X25519:P-256:P-384:P-521") != 1) {
    ERR_clear_error();  // OpenSSL before 3.5
    check(SSL_CTX_set1_groups_list(context, "X25519:P-256:P-384:P-521"), "set the groups");
  }
  SSL_CTX_set_security_level(context, 2);
  SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, nullptr);
  // No resumption: a ticket key in memory would open recorded connections, and the keys in them.
  SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
  SSL_CTX_set_num_tickets(context, 0);
  // HTTP frames its own messages, so a close without notice truncates nothing.
  SSL_CTX_set_options(context,
                      SSL_OP_NO_TICKET | SSL_OP_NO_RENEGOTIATION | SSL_OP_IGNORE_UNEXPECTED_EOF);
}

std::string_view remedy_for(int reason) {
  switch (reason) {
    case SSL_R_NO_SHARED_CIPHER:
    case SSL_R_NO_SHARED_SIGNATURE_ALGORITHMS:
    case SSL_R_NO_SUITABLE_SIGNATURE_ALGORITHM:
      return "the client must offer ECDHE with AES-GCM or ChaCha20, for the key type of the "
             "gateway's "
             R"(certificate; if it knows only RSA, use an RSA one, as from "trial --rsa")";
    case SSL_R_NO_SHARED_GROUPS:
    case SSL_R_NO_SUITABLE_KEY_SHARE:
      return "the client must offer X25519, P-256, P-384 or P-521";
    case SSL_R_UNSUPPORTED_PROTOCOL:
    case SSL_R_VERSION_TOO_LOW:
      return "the client must speak TLS 1.2 or 1.3";
    case SSL_R_HTTP_REQUEST:
    case SSL_R_WRONG_VERSION_NUMBER:
      return "the client must use HTTPS";
    case SSL_R_PEER_DID_NOT_RETURN_A_CERTIFICATE:
      return "the client needs a certificate of its own from client_ca";
    case SSL_R_SSLV3_ALERT_CERTIFICATE_EXPIRED:
      return "the client finds the gateway's certificate or an issuer of it out of date; renew it, "
             "or correct the client's clock";
    case SSL_R_TLSV1_ALERT_UNKNOWN_CA:
    case SSL_R_SSLV3_ALERT_BAD_CERTIFICATE:
    case SSL_R_SSLV3_ALERT_CERTIFICATE_UNKNOWN:
      return "the client must trust the gateway's certificate, and call it by a name in it";
    default:
      return "the client's own log may say more";
  }
}

Date earliest_end_date(const STACK_OF(X509) * chain) {
  Date earliest = Date::max();
  for (int i = 0; i < sk_X509_num(chain); ++i) {
    earliest = std::min(earliest, end_date(sk_X509_value(chain, i)));
  }
  return earliest;
}

std::string explain_verdict(long verdict) {
  return fmt::format(
      "{}; the client needs a valid certificate from client_ca, for client authentication",
      X509_verify_cert_error_string(verdict));
}

}  // namespace

TlsContext::TlsContext(const GatewayConfig& config,
                       const std::optional<FreshCredential>& credential)
    : context_(check(SSL_CTX_new(TLS_server_method()), "set up TLS"), SSL_CTX_free),
      chain_(config.certificate, CertificateFile::Kind::chain),
      authorities_(config.client_ca, CertificateFile::Kind::authorities) {
  SSL_CTX* context = context_.get();
  set_policy(context);
  with_origin(config.certificate,
              [&] { use_certificate(context, chain_.certificates(), config.certificate.path); });
  with_origin(config.private_key, [&] { use_private_key(context, config, credential); });
  with_origin(config.client_ca, [&] { trust(context, authorities_.certificates()); });
}

SSL_CTX* TlsContext::share() const {
  check(SSL_CTX_up_ref(context_.get()), "set up TLS");
  return context_.get();
}

// The steps are those of OpenSSL's own handshake.
Date TlsContext::verify_client(const SSL* ssl) const {
  constexpr std::string_view action = "verify a certificate";
  const Handle<X509_STORE_CTX, X509_STORE_CTX_free> verifier(check(X509_STORE_CTX_new(), action));
  check(X509_STORE_CTX_init(verifier.get(), SSL_CTX_get_cert_store(context_.get()),
                            SSL_get0_peer_certificate(ssl), SSL_get_peer_cert_chain(ssl)),
        action);
  check(X509_STORE_CTX_set_default(verifier.get(), "ssl_client"), action);
  X509_VERIFY_PARAM* rules = X509_STORE_CTX_get0_param(verifier.get());
  X509_VERIFY_PARAM_set_auth_level(rules, SSL_CTX_get_security_level(context_.get()));
  check(X509_VERIFY_PARAM_set1(rules, SSL_CTX_get0_param(context_.get())), action);
  if (X509_verify_cert(verifier.get()) != 1) {
    ERR_clear_error();
    reject("{}", explain_verdict(X509_STORE_CTX_get_error(verifier.get())));
  }
  return earliest_end_date(X509_STORE_CTX_get0_chain(verifier.get()));
}

bool TlsContext::contains(const X509* certificate) const {
  return chain_.contains(certificate) || authorities_.contains(certificate);
}

std::vector<DateProblem> TlsContext::date_problems(Date now) const {
  std::vector<DateProblem> problems = chain_.date_problems(now);
  std::ranges::move(authorities_.date_problems(now), std::back_inserter(problems));
  return problems;
}

Date TlsContext::next_date_change(Date now) const {
  return std::min(chain_.next_change(now), authorities_.next_change(now));
}

Date client_end_date(const SSL* ssl) { return earliest_end_date(SSL_get0_verified_chain(ssl)); }

std::string client_name(const SSL* ssl) {
  const X509* certificate = check(SSL_get0_peer_certificate(ssl), "find the client's certificate");
  const X509_NAME* subject = X509_get_subject_name(certificate);
  const int index = X509_NAME_get_index_by_NID(subject, NID_commonName, -1);
  if (index < 0 || X509_NAME_get_index_by_NID(subject, NID_commonName, index) >= 0) return "";
  unsigned char* text = nullptr;
  const int size =
      ASN1_STRING_to_UTF8(&text, X509_NAME_ENTRY_get_data(X509_NAME_get_entry(subject, index)));
  std::string name(as_chars(ByteView(text, std::max(size, 0))));
  OPENSSL_free(text);
  return name;
}

std::string explain_failure(const SSL* ssl, unsigned long error) {
  const long verdict = SSL_get_verify_result(ssl);
  if (verdict == X509_V_OK) {
    return fmt::format("{}; {}", openssl::describe(error), remedy_for(ERR_GET_REASON(error)));
  }
  return explain_verdict(verdict);
}

}  // namespace treekey::etsi
