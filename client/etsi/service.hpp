#pragma once

#include "client/etsi/config.hpp"
#include "client/etsi/http.hpp"
#include "client/lib/call.hpp"
#include "common/net/asio.hpp"
#include "common/util/log.hpp"

namespace treekey::etsi {

Response refusal(HttpStatus status, std::string_view message);

/// Decides who gets which key. Each connection has Calls of its own, so a peer that is down holds
/// up only those who ask for it.
class Service {
 public:
  Service(const GatewayConfig& config, asio::io_context& context)
      : config_(config), executor_(context.get_executor()) {}

  /// Connects at its first use.
  [[nodiscard]] Calls make_calls() const;
  /// The 401 for a caller that is not one of this host's SAEs, or nothing. `caller` is empty for a
  /// certificate without exactly one common name.
  std::optional<Response> authorize(const std::string& caller);
  /// `caller` has passed authorize().
  Task<Response> answer(Calls& daemon, const std::string& caller, const HttpRequest& message);

 private:
  Task<> run(Call call);
  Task<> try_to_run(Call call);
  [[nodiscard]] const std::string& peer_of(const std::string& sae) const;
  [[nodiscard]] Response status(const v1::PeerReport& peer, const std::string& caller,
                                const std::string& other) const;
  Response explain(const Error& error, const std::string& caller);

  const GatewayConfig& config_;
  asio::any_io_executor executor_;
  log::Limiter denials_;
  log::Limiter outages_;
};

}  // namespace treekey::etsi
