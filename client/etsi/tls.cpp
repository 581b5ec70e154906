#include "client/etsi/tls.hpp"

#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/ssl.h>
#include <poll.h>
#include <sys/socket.h>

#include <array>

#include "common/config/secret_files.hpp"
#include "common/crypto/openssl.hpp"
#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey::etsi {
namespace {

using openssl::check;
using openssl::Handle;
using Certificate = Handle<X509, X509_free>;

constexpr std::size_t max_certificate_file_size = 1 << 20;

Handle<BIO, BIO_free> reader_of(const WipedVector<char>& text) {
  const char* start = text.empty() ? "" : text.data();
  return Handle<BIO, BIO_free>(
      check(BIO_new_mem_buf(start, static_cast<int>(text.size())), "read a file"));
}

/// Keeps OpenSSL from asking on the terminal.
int no_passphrase(char* /*buffer*/, int /*size*/, int /*writing*/, void* /*data*/) { return -1; }

std::vector<Certificate> read_certificates(const Path& path) {
  const FileContent file = read_file(path, max_certificate_file_size);
  const bool is_der = file.bytes.size() > 1 && file.bytes[0] == 0x30 && file.bytes[1] == 0x82;
  const WipedVector<char> text = is_der ? WipedVector<char>() : decode_text(file.bytes);
  const auto reader = reader_of(text);
  std::vector<Certificate> certificates;
  while (X509* next = PEM_read_bio_X509(reader.get(), nullptr, no_passphrase, nullptr)) {
    certificates.emplace_back(next);
  }
  const bool at_end = ERR_GET_REASON(ERR_peek_last_error()) == PEM_R_NO_START_LINE;
  ERR_clear_error();
  if (certificates.empty() || !at_end) {
    reject(R"({} holds no PEM certificate, or a damaged one; copy it again, or convert it with )"
           R"("openssl x509")",
           printable(path.string()));
  }
  return certificates;
}

void use_certificate(SSL_CTX* context, const Path& path) {
  const std::vector<Certificate> chain = read_certificates(path);
  bool usable = SSL_CTX_use_certificate(context, chain.front().get()) == 1;
  for (const Certificate& issuer : std::span(chain).subspan(1)) {
    usable = usable && SSL_CTX_add1_chain_cert(context, issuer.get()) == 1;
  }
  if (!usable) {
    reject("{} cannot be used ({}); have a stronger one issued", printable(path.string()),
           openssl::take_error());
  }
}

void use_private_key(SSL_CTX* context, const Path& path) {
  const WipedVector<char> text = read_secret_file(prefer_credential(path));
  const Handle<EVP_PKEY, EVP_PKEY_free> key(
      PEM_read_bio_PrivateKey(reader_of(text).get(), nullptr, no_passphrase, nullptr));
  if (!key) {
    reject(R"({} holds no PEM private key, or one with a passphrase; convert it with )"
           R"("openssl pkey")",
           printable(path.string()));
  }
  if (X509_check_private_key(SSL_CTX_get0_certificate(context), key.get()) != 1) {
    reject("{} is not the key of the first certificate in certificate; name a matching pair",
           printable(path.string()));
  }
  check(SSL_CTX_use_PrivateKey(context, key.get()), "use the private key");
}

void trust(SSL_CTX* context, const Path& path) {
  for (const Certificate& authority : read_certificates(path)) {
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

std::string common_name(const X509* certificate) {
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

}  // namespace

TlsContext::TlsContext(const GatewayConfig& config)
    : context_(check(SSL_CTX_new(TLS_server_method()), "set up TLS"), SSL_CTX_free) {
  const auto load = [&](const PemFile& file, void (*use)(SSL_CTX*, const Path&)) {
    try {
      use(get(), file.path);
    } catch (const Error& error) {
      reject("{}: {}", file.origin, error.what());
    }
  };
  set_policy(get());
  load(config.certificate, use_certificate);
  load(config.private_key, use_private_key);
  load(config.client_ca, trust);
}

TlsStream::TlsStream(const TlsContext& context, int socket)
    : ssl_(check(SSL_new(context.get()), "start TLS"), SSL_free), socket_(socket) {
  check(SSL_set_fd(ssl_.get(), socket), "start TLS");
}

template <typename Step>
void TlsStream::complete(const Step& step, Time deadline) {
  using Cause = StreamEnd::Cause;
  for (;;) {
    ERR_clear_error();
    const int error = SSL_get_error(ssl_.get(), step());
    if (error == SSL_ERROR_NONE) return;
    if (error == SSL_ERROR_WANT_READ || error == SSL_ERROR_WANT_WRITE) {
      if (await(error == SSL_ERROR_WANT_READ ? POLLIN : POLLOUT, deadline)) continue;
      throw StreamEnd(Cause::timeout, "it took too long");
    }
    broken_ = error != SSL_ERROR_ZERO_RETURN;
    if (error != SSL_ERROR_SSL) throw StreamEnd(Cause::closed, "the client went away");
    const long verdict = SSL_get_verify_result(ssl_.get());
    throw StreamEnd(Cause::protocol, verdict != X509_V_OK ? X509_verify_cert_error_string(verdict)
                                                          : openssl::take_error());
  }
}

std::string TlsStream::accept(Time deadline) {
  complete([&] { return SSL_accept(ssl_.get()); }, deadline);
  return common_name(check(SSL_get0_peer_certificate(ssl_.get()), "find the client's certificate"));
}

std::size_t TlsStream::read(std::span<char> buffer, Time deadline) {
  // A client that never pauses would otherwise never meet its deadline.
  if (BootClock::now() >= deadline) throw StreamEnd(StreamEnd::Cause::timeout, "it took too long");
  std::size_t count = 0;
  complete([&] { return SSL_read_ex(ssl_.get(), buffer.data(), buffer.size(), &count); }, deadline);
  return count;
}

void TlsStream::write(std::string_view bytes, Time deadline) {
  std::size_t count = 0;
  complete([&] { return SSL_write_ex(ssl_.get(), bytes.data(), bytes.size(), &count); }, deadline);
}

void TlsStream::close(Time deadline) {
  if (!broken_ && SSL_is_init_finished(ssl_.get()) == 1) SSL_shutdown(ssl_.get());
  shutdown(socket_, SHUT_WR);
  std::array<char, 4096> discarded{};
  while (await(POLLIN, deadline) && recv(socket_, discarded.data(), discarded.size(), 0) > 0) {
  }
}

bool TlsStream::await(short event, Time deadline) const {
  constexpr std::uint64_t longest_poll = 60'000;  // keeps the milliseconds within an int
  while (const std::uint64_t left = to_milliseconds(deadline - BootClock::now())) {
    pollfd wanted{socket_, event, 0};
    if (poll(&wanted, 1, static_cast<int>(std::min(left, longest_poll))) > 0) return true;
  }
  return false;
}

}  // namespace treekey::etsi
