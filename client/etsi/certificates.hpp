#pragma once

#include <openssl/x509.h>

#include <chrono>
#include <vector>

#include "client/etsi/config.hpp"
#include "common/crypto/openssl.hpp"

/// Files of certificates, and whether their dates include the present.
namespace treekey::etsi {

/// In seconds, since a certificate may last until the year 9999 and nanoseconds end in 2262.
using Date = std::chrono::sys_seconds;
using Certificate = openssl::Handle<X509, X509_free>;

Date current_date();
Date end_date(const X509* certificate);
/// "2031-05-01 12:00:00 UTC"
std::string format_date(Date date);

/// A certificate that is out of date, or will be within 30 days.
struct DateProblem {
  const X509* certificate;  ///< owned by its CertificateFile
  /// Whether it makes handshakes fail. It does not if it is still in date, or if another
  /// certificate in the file can serve in its place.
  bool fatal;
  std::string message;  ///< the same for as long as the problem is
};

class CertificateFile {
 public:
  enum class Kind {
    chain,        ///< the gateway's certificate, then its issuers
    authorities,  ///< CAs, each of which is trusted by itself
  };

  /// Throws unless the file holds one or more certificates.
  CertificateFile(NamedFile file, Kind kind);

  [[nodiscard]] const std::vector<Certificate>& certificates() const { return certificates_; }
  [[nodiscard]] bool contains(const X509* certificate) const;
  [[nodiscard]] std::vector<DateProblem> date_problems(Date now) const;
  /// The first date after `now` on which date_problems() may change.
  [[nodiscard]] Date next_change(Date now) const;

 private:
  [[nodiscard]] bool is_needed(const X509* certificate, Date now) const;
  [[nodiscard]] std::string describe(const X509* certificate, bool fatal, Date now) const;

  NamedFile file_;
  Kind kind_;
  std::vector<Certificate> certificates_;
};

}  // namespace treekey::etsi
