#include "client/etsi/certificates.hpp"

#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>

#include <algorithm>

#include "common/crypto/pem.hpp"
#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey::etsi {
namespace {

namespace chrono = std::chrono;

constexpr std::size_t max_certificate_file_size = 1 << 20;
constexpr chrono::days warning_period(30);

std::vector<Certificate> read_certificates(const Path& path) {
  const FileContent file = read_file(path, max_certificate_file_size);
  const bool is_der = file.bytes.size() > 1 && file.bytes[0] == 0x30 && file.bytes[1] == 0x82;
  const WipedVector<char> text = is_der ? WipedVector<char>() : decode_text(file.bytes);
  const openssl::Bio reader = openssl::reader_of(view(text));
  std::vector<Certificate> certificates;
  while (X509* next = PEM_read_bio_X509(reader.get(), nullptr, openssl::no_passphrase, nullptr)) {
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

/// Avoids time_t, which ends in 2038 on some 32-bit systems. A date that cannot be read counts as
/// the start of 1970.
Date to_date(const ASN1_TIME* time) {
  std::tm parts{};
  if (ASN1_TIME_to_tm(time, &parts) != 1) return {};
  const chrono::sys_days day =
      chrono::year(parts.tm_year + 1900) / (parts.tm_mon + 1) / parts.tm_mday;
  return day + chrono::hours(parts.tm_hour) + chrono::minutes(parts.tm_min) +
         chrono::seconds(parts.tm_sec);
}

Date start_date(const X509* certificate) { return to_date(X509_get0_notBefore(certificate)); }

bool is_in_date(const X509* certificate, Date now) {
  return start_date(certificate) <= now && now < end_date(certificate);
}

std::string subject_of(const X509* certificate) {
  const openssl::Bio text(openssl::check(BIO_new(BIO_s_mem()), "print a name"));
  X509_NAME_print_ex(text.get(), X509_get_subject_name(certificate), 0, XN_FLAG_RFC2253);
  char* start = nullptr;
  const long size = BIO_get_mem_data(text.get(), &start);
  return {start, start + size};
}

/// The certificates that lead from the first towards its root. Like a client, it prefers an issuer
/// that is in date.
std::vector<X509*> issuer_path(const std::vector<Certificate>& chain, Date now) {
  std::vector<X509*> path{chain.front().get()};
  while (X509_self_signed(path.back(), 0) != 1) {
    X509* issuer = nullptr;
    for (const Certificate& each : chain) {
      const bool is_issuer = std::ranges::count(path, each.get()) == 0 &&
                             X509_check_issued(each.get(), path.back()) == X509_V_OK;
      if (is_issuer && (issuer == nullptr || !is_in_date(issuer, now))) issuer = each.get();
    }
    if (issuer == nullptr) break;
    path.push_back(issuer);
  }
  ERR_clear_error();
  return path;
}

}  // namespace

Date current_date() { return chrono::floor<chrono::seconds>(chrono::system_clock::now()); }

Date end_date(const X509* certificate) { return to_date(X509_get0_notAfter(certificate)); }

std::string format_date(Date date) {
  const chrono::sys_days midnight = chrono::floor<chrono::days>(date);
  const chrono::year_month_day day(midnight);
  const chrono::hh_mm_ss time(date - midnight);
  return fmt::format("{:04}-{:02}-{:02} {:02}:{:02}:{:02} UTC", static_cast<int>(day.year()),
                     static_cast<unsigned>(day.month()), static_cast<unsigned>(day.day()),
                     time.hours().count(), time.minutes().count(), time.seconds().count());
}

CertificateFile::CertificateFile(NamedFile file, Kind kind)
    : file_(std::move(file)),
      kind_(kind),
      certificates_(with_origin(file_, [&] { return read_certificates(file_.path); })) {}

bool CertificateFile::contains(const X509* certificate) const {
  return std::ranges::any_of(certificates_, [&](const Certificate& each) {
    return X509_cmp(each.get(), certificate) == 0;
  });
}

std::vector<DateProblem> CertificateFile::date_problems(Date now) const {
  std::vector<DateProblem> problems;
  for (const Certificate& each : certificates_) {
    const bool in_date = is_in_date(each.get(), now);
    if (in_date && now < end_date(each.get()) - warning_period) continue;
    const bool fatal = !in_date && is_needed(each.get(), now);
    problems.push_back({each.get(), fatal, describe(each.get(), fatal, now)});
  }
  return problems;
}

Date CertificateFile::next_change(Date now) const {
  Date next = Date::max();
  for (const Certificate& each : certificates_) {
    const Date end = end_date(each.get());
    for (const Date change : {start_date(each.get()), end - warning_period, end}) {
      if (change > now) next = std::min(next, change);
    }
  }
  return next;
}

bool CertificateFile::is_needed(const X509* certificate, Date now) const {
  if (kind_ == Kind::chain) {
    return std::ranges::count(issuer_path(certificates_, now), certificate) > 0;
  }
  return std::ranges::none_of(certificates_,
                              [&](const Certificate& each) { return is_in_date(each.get(), now); });
}

std::string CertificateFile::describe(const X509* certificate, bool fatal, Date now) const {
  const std::string_view role = kind_ == Kind::authorities                   ? "the CA"
                                : certificate == certificates_.front().get() ? "the certificate"
                                                                             : "the intermediate";
  const std::string name =
      fmt::format("{}: {} {} in {}", file_.origin, role, quote(subject_of(certificate)),
                  printable(file_.path.string()));
  const std::string end = format_date(end_date(certificate));
  if (now >= end_date(certificate)) {
    return fmt::format("{} has expired, on {}; {}, and reload the gateway", name, end,
                       fatal ? "renew it" : "renew it, or remove it if no client needs it");
  }
  if (now < start_date(certificate)) {
    return fmt::format("{} is not valid until {}; wait until then, or correct this host's clock",
                       name, format_date(start_date(certificate)));
  }
  return fmt::format("{} expires within {} days, on {}; renew it, and reload the gateway", name,
                     warning_period.count(), end);
}

}  // namespace treekey::etsi
