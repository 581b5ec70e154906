#include "daemon/net/tls.hpp"

#include <openssl/err.h>
#include <openssl/ssl.h>
#include <openssl/x509.h>

#include <cstring>
#include <utility>

#include "common/crypto/openssl.hpp"
#include "common/util/text.hpp"

namespace treekey {
namespace {

using openssl::check;
using openssl::Handle;
using Kind = TlsSession::Failure::Kind;

constexpr std::string_view alpn_list = "\x09treekey/1";
constexpr std::string_view exporter_label = "EXPORTER-treekey/1";
constexpr std::size_t exporter_size = 32;
/// A peer's certificate is a few hundred bytes. This bounds what a stranger can make us buffer.
constexpr long max_certificate_size = 8192;

/// What OpenSSL's callbacks reach through the BIO.
struct Pipe {
  TlsSession::Pin pin;
  ByteView input;
  std::string* output = nullptr;
  bool has_output = false;
  std::optional<PublicKey> presented;
  bool pinned = false;
};

Pipe& pipe_of(BIO* bio) { return *static_cast<Pipe*>(BIO_get_data(bio)); }

/// A BIO on the caller's own buffers, which saves the two copies of a memory BIO.
BIO_METHOD* make_transport() {
  BIO_METHOD* method = check(BIO_meth_new(BIO_TYPE_SOURCE_SINK, "treekey"), "set up TLS");
  BIO_meth_set_write_ex(method, [](BIO* bio, const char* data, size_t size, size_t* written) {
    Pipe& pipe = pipe_of(bio);
    if (!std::exchange(pipe.has_output, true)) pipe.output->clear();
    pipe.output->append(data, size);
    *written = size;
    return 1;
  });
  BIO_meth_set_read_ex(method, [](BIO* bio, char* data, size_t size, size_t* read) {
    ByteView& input = pipe_of(bio).input;
    BIO_clear_retry_flags(bio);
    *read = std::min(size, input.size());
    if (*read == 0) {
      BIO_set_retry_read(bio);
      return 0;
    }
    std::memcpy(data, input.data(), *read);
    input = input.subspan(*read);
    return 1;
  });
  BIO_meth_set_ctrl(method, [](BIO*, int command, long, void*) -> long {
    return command == BIO_CTRL_FLUSH ? 1 : 0;
  });
  return method;
}

Handle<EVP_PKEY, EVP_PKEY_free> load_private_key(const Identity& identity) {
  const ByteView seed = identity.private_key().bytes();
  return Handle<EVP_PKEY, EVP_PKEY_free>(
      check(EVP_PKEY_new_raw_private_key(EVP_PKEY_ED25519, nullptr, seed.data(), seed.size()),
            "load the identity"));
}

/// TLS needs a certificate to carry the key. Nothing else in it is read.
Handle<X509, X509_free> make_certificate(EVP_PKEY* key) {
  Handle<X509, X509_free> certificate(check(X509_new(), "make a certificate"));
  X509* x509 = certificate.get();
  X509_NAME* name = X509_get_subject_name(x509);
  const bool made = X509_set_version(x509, X509_VERSION_3) == 1 &&
                    ASN1_INTEGER_set(X509_get_serialNumber(x509), 1) == 1 &&
                    X509_NAME_add_entry_by_txt(name, "CN", MBSTRING_ASC, as_bytes("treekey").data(),
                                               -1, -1, 0) == 1 &&
                    X509_set_issuer_name(x509, name) == 1 &&
                    ASN1_TIME_set_string(X509_getm_notBefore(x509), "700101000000Z") == 1 &&
                    ASN1_TIME_set_string(X509_getm_notAfter(x509), "99991231235959Z") == 1 &&
                    X509_set_pubkey(x509, key) == 1 && X509_sign(x509, key, nullptr) > 0;
  check(made ? 1 : 0, "make a certificate");
  return certificate;
}

/// Empty unless the certificate has an Ed25519 key.
std::optional<PublicKey> public_key_in(const X509* certificate) {
  const EVP_PKEY* key = X509_get0_pubkey(certificate);
  PublicKey found;
  std::size_t size = found.bytes.size();
  const bool is_ed25519 = key != nullptr && EVP_PKEY_is_a(key, "ED25519") == 1 &&
                          EVP_PKEY_get_raw_public_key(key, found.bytes.data(), &size) == 1;
  return is_ed25519 ? std::optional(found) : std::nullopt;
}

/// Replaces chain validation. TLS itself goes on to check that the other end holds the key.
int verify_pin(X509_STORE_CTX* store, void* /*unused*/) {
  const auto* ssl =
      static_cast<SSL*>(X509_STORE_CTX_get_ex_data(store, SSL_get_ex_data_X509_STORE_CTX_idx()));
  Pipe& pipe = pipe_of(SSL_get_rbio(ssl));
  pipe.presented = public_key_in(X509_STORE_CTX_get0_cert(store));
  pipe.pinned = pipe.presented && pipe.pin(*pipe.presented);
  if (!pipe.pinned) X509_STORE_CTX_set_error(store, X509_V_ERR_CERT_REJECTED);
  return pipe.pinned ? 1 : 0;
}

int select_alpn(SSL* /*ssl*/, const unsigned char** chosen, unsigned char* chosen_size,
                const unsigned char* offered, unsigned offered_size, void* /*unused*/) {
  unsigned char* match = nullptr;
  if (SSL_select_next_proto(&match, chosen_size, as_bytes(alpn_list).data(), alpn_list.size(),
                            offered, offered_size) != OPENSSL_NPN_NEGOTIATED) {
    return SSL_TLSEXT_ERR_ALERT_FATAL;
  }
  *chosen = match;
  return SSL_TLSEXT_ERR_OK;
}

}  // namespace

struct TlsContext::State {
  Handle<SSL_CTX, SSL_CTX_free> context{check(SSL_CTX_new(TLS_method()), "set up TLS")};
  bool ml_kem = false;
  std::string output;
};

// Every choice is set here, because the system's openssl.cnf may have changed the defaults.
TlsContext::TlsContext(const Identity& identity) : state_(std::make_unique<State>()) {
  SSL_CTX* context = state_->context.get();
  check(SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION), "require TLS 1.3");
  check(SSL_CTX_set_max_proto_version(context, TLS1_3_VERSION), "require TLS 1.3");
  check(SSL_CTX_set_ciphersuites(context, "TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256"),
        "choose cipher suites");
  check(SSL_CTX_set1_sigalgs_list(context, "ed25519"), "choose Ed25519");
  check(SSL_CTX_set1_client_sigalgs_list(context, "ed25519"), "choose Ed25519");
  // OpenSSL before 3.5 rejects the whole list for the name that it does not know.
  state_->ml_kem = SSL_CTX_set1_groups_list(context, "*X25519MLKEM768/*X25519") == 1;
  ERR_clear_error();
  if (!state_->ml_kem) check(SSL_CTX_set1_groups_list(context, "X25519"), "choose X25519");

  SSL_CTX_clear_options(context, SSL_OP_NO_TLSv1_3);
  SSL_CTX_set_options(context, SSL_OP_NO_TICKET | SSL_OP_CIPHER_SERVER_PREFERENCE);
  SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
  check(SSL_CTX_set_num_tickets(context, 0), "turn resumption off");
  SSL_CTX_set_mode(context, SSL_MODE_RELEASE_BUFFERS | SSL_MODE_NO_AUTO_CHAIN);
  SSL_CTX_set_security_level(context, 2);
  SSL_CTX_set_max_cert_list(context, max_certificate_size);
  SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, nullptr);
  SSL_CTX_set_cert_verify_callback(context, verify_pin, nullptr);
  SSL_CTX_set_alpn_select_cb(context, select_alpn, nullptr);
  check(SSL_CTX_set_alpn_protos(context, as_bytes(alpn_list).data(), alpn_list.size()) == 0 ? 1 : 0,
        "offer ALPN");
  present(identity);
}

void TlsContext::present(const Identity& identity) {
  SSL_CTX* context = state_->context.get();
  const auto key = load_private_key(identity);
  check(SSL_CTX_use_certificate(context, make_certificate(key.get()).get()), "use the identity");
  check(SSL_CTX_use_PrivateKey(context, key.get()), "use the identity");
}

TlsContext::~TlsContext() = default;

bool TlsContext::offers_ml_kem() const { return state_->ml_kem; }

struct TlsSession::State {
  /// Runs an OpenSSL call on `input`, and notes a failure. Returns whether it completed.
  template <typename Call>
  bool attempt(ByteView& input, const Call& call) {
    if (failure) return false;
    pipe.input = input;
    const int result = call();
    input = std::exchange(pipe.input, {});
    if (result == 1) return true;
    const int error = SSL_get_error(ssl.get(), result);
    if (error != SSL_ERROR_WANT_READ) failure = explain(error);
    return false;
  }

  [[nodiscard]] Failure explain(int error) const {
    const int reason = ERR_GET_REASON(ERR_peek_error());
    const std::string detail = openssl::take_error();
    if (error == SSL_ERROR_ZERO_RETURN) return {Kind::closed, ""};
    if (pipe.presented && !pipe.pinned) {
      return {Kind::identity_unknown, detail, pipe.presented};
    }
    if (reason == SSL_R_SSLV3_ALERT_BAD_CERTIFICATE) return {Kind::identity_rejected, detail};
    // Random bytes fail in either way, and must count as one cause in the log.
    if (reason == SSL_R_UNEXPECTED_MESSAGE || reason == SSL_R_EXCESSIVE_MESSAGE_SIZE) {
      return {Kind::other, "a message is of the wrong type or too long"};
    }
    return {Kind::other, detail};
  }

  Pipe pipe;
  Handle<SSL, SSL_free> ssl;
  std::optional<Failure> failure;
};

TlsSession::TlsSession(const TlsContext& context, bool dialled, Pin pin, const Identity* identity)
    : state_(std::make_unique<State>()) {
  state_->pipe.pin = std::move(pin);
  state_->pipe.output = &context.state_->output;
  state_->ssl.reset(check(SSL_new(context.state_->context.get()), "start TLS"));
  if (identity != nullptr) {
    const auto key = load_private_key(*identity);
    check(SSL_use_cert_and_key(state_->ssl.get(), make_certificate(key.get()).get(), key.get(),
                               nullptr, 1),
          "use the identity");
  }
  // Never freed, since a session in a coroutine may outlive its context.
  static BIO_METHOD* const transport = make_transport();
  BIO* bio = check(BIO_new(transport), "start TLS");
  BIO_set_data(bio, &state_->pipe);
  BIO_set_init(bio, 1);
  SSL_set_bio(state_->ssl.get(), bio, bio);
  (dialled ? SSL_set_connect_state : SSL_set_accept_state)(state_->ssl.get());
}

TlsSession::TlsSession(TlsSession&&) noexcept = default;
TlsSession::~TlsSession() = default;

bool TlsSession::handshake(ByteView& input) {
  SSL* ssl = state_->ssl.get();
  ERR_clear_error();
  if (!state_->attempt(input, [&] { return SSL_do_handshake(ssl); })) return false;
  const unsigned char* protocol = nullptr;
  unsigned size = 0;
  SSL_get0_alpn_selected(ssl, &protocol, &size);
  if (!state_->pipe.pinned) {
    state_->failure = {Kind::other, "no identity was presented"};
  } else if (as_chars({protocol, size}) != alpn_list.substr(1)) {
    state_->failure = {Kind::other, "no application protocol"};
  }
  return !state_->failure;
}

Handshake TlsSession::result() const {
  SSL* ssl = state_->ssl.get();
  const char* name = SSL_group_to_name(ssl, static_cast<int>(SSL_get_negotiated_group(ssl)));
  const bool hybrid = to_lower(check(name, "name the group")) == "x25519mlkem768";
  Handshake result{.own_key = public_key_in(SSL_get_certificate(ssl)).value(),
                   .peer_key = state_->pipe.presented.value(),
                   .tls_secret = Secret(exporter_size),
                   .group = hybrid ? "X25519MLKEM768" : "X25519",
                   .post_quantum = hybrid,
                   .dialled = SSL_is_server(ssl) == 0};
  check(SSL_export_keying_material(ssl, result.tls_secret.writable().data(), exporter_size,
                                   exporter_label.data(), exporter_label.size(), nullptr, 0, 0),
        "export the TLS secret");
  return result;
}

std::size_t TlsSession::read(ByteView& input, ByteSpan plain) {
  std::size_t size = 0;
  const auto call = [&] {
    return SSL_read_ex(state_->ssl.get(), plain.data(), plain.size(), &size);
  };
  return state_->attempt(input, call) ? size : 0;
}

void TlsSession::write(ByteView plain) {
  ByteView none;
  std::size_t size = 0;
  state_->attempt(
      none, [&] { return SSL_write_ex(state_->ssl.get(), plain.data(), plain.size(), &size); });
}

void TlsSession::shut_down() {
  if (!state_->failure) SSL_shutdown(state_->ssl.get());
  ERR_clear_error();
}

ByteView TlsSession::take_output() {
  Pipe& pipe = state_->pipe;
  return std::exchange(pipe.has_output, false) ? as_bytes(*pipe.output) : ByteView();
}

const std::optional<TlsSession::Failure>& TlsSession::failure() const { return state_->failure; }

}  // namespace treekey
