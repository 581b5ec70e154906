#pragma once

#include "client/etsi/config.hpp"
#include "client/etsi/log.hpp"
#include "treekey/client.hpp"

namespace treekey::etsi {

/// The only statuses that the standard has.
enum class HttpStatus { ok = 200, bad_request = 400, unauthorized = 401, unavailable = 503 };

struct Response {
  HttpStatus status;
  WipedVector<char> body;  ///< JSON
};

Response refusal(HttpStatus status, std::string_view message);

/// Decides who gets which key. Any thread may use it, each with a Client of its own.
class Service {
 public:
  explicit Service(const GatewayConfig& config) : config_(config) {}

  /// Connects at its first use.
  [[nodiscard]] Client make_client() const;
  /// The 401 for a caller that is not one of this host's SAEs, or nothing. `caller` is empty for a
  /// certificate without exactly one common name.
  std::optional<Response> authorize(const std::string& caller);
  /// `caller` has passed authorize(). Blocks while the daemon works.
  Response answer(Client& daemon, const std::string& caller, std::string_view method,
                  std::string_view target, std::string_view body);

 private:
  [[nodiscard]] const std::string& peer_of(const std::string& sae) const;
  Response status(Client& daemon, const std::string& caller, const std::string& other) const;
  Response explain(const Error& error, const std::string& caller);

  const GatewayConfig& config_;
  LimitedLog denials_;
  LimitedLog outages_;
};

}  // namespace treekey::etsi
