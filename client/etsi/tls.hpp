#pragma once

#include <openssl/types.h>

#include <memory>

#include "client/etsi/config.hpp"

namespace treekey::etsi {

/// The gateway's certificate and key, and whom it trusts: TLS 1.2 or 1.3, always mutual.
class TlsContext {
 public:
  explicit TlsContext(const GatewayConfig& config);
  /// A reference that the caller owns.
  [[nodiscard]] SSL_CTX* share() const;

 private:
  std::unique_ptr<SSL_CTX, void (*)(SSL_CTX*)> context_;
};

/// The common name of the client's certificate, or "" unless it has exactly one.
std::string client_name(const SSL* ssl);
/// Why TLS failed with this error of OpenSSL's, and the remedy.
std::string explain_failure(const SSL* ssl, unsigned long error);

}  // namespace treekey::etsi
