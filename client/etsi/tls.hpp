#pragma once

#include <openssl/types.h>

#include <memory>
#include <optional>

#include "client/etsi/certificates.hpp"

namespace treekey::etsi {

/// systemd copies a credential only when the service starts. This is the present content of the
/// credential's source, and takes the place of the credential with the same file name.
struct FreshCredential {
  Path source;
  WipedVector<char> text;

  [[nodiscard]] bool replaces(const Path& file) const {
    return source.filename() == file.filename();
  }
};

/// The gateway's certificate and key, and whom it trusts: TLS 1.2 or 1.3, always mutual.
class TlsContext {
 public:
  TlsContext(const GatewayConfig& config, const std::optional<FreshCredential>& credential);
  /// A reference that the caller owns.
  [[nodiscard]] SSL_CTX* share() const;

  /// Verifies the client of a handshake that was made under another context. Returns the date on
  /// which the client's chain expires, or throws why this context does not trust it.
  [[nodiscard]] Date verify_client(const SSL* ssl) const;

  /// These three cover the gateway's own chain and the CAs. See CertificateFile.
  [[nodiscard]] bool contains(const X509* certificate) const;
  [[nodiscard]] std::vector<DateProblem> date_problems(Date now) const;
  [[nodiscard]] Date next_date_change(Date now) const;

 private:
  std::unique_ptr<SSL_CTX, void (*)(SSL_CTX*)> context_;
  CertificateFile chain_;
  CertificateFile authorities_;
};

/// The common name of the client's certificate, or "" unless it has exactly one.
std::string client_name(const SSL* ssl);
/// When the first certificate in the client's chain expires, the CA included.
Date client_end_date(const SSL* ssl);
/// Why TLS failed with this error of OpenSSL's, and the remedy.
std::string explain_failure(const SSL* ssl, unsigned long error);

}  // namespace treekey::etsi
