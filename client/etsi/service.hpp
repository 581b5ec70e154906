#pragma once

#include "client/etsi/config.hpp"
#include "client/etsi/http.hpp"
#include "client/etsi/request.hpp"
#include "client/lib/call.hpp"
#include "common/net/asio.hpp"
#include "common/util/log.hpp"

namespace treekey::etsi {

Response refusal(HttpStatus status, std::string_view message);

/// The connection on which a request came. Each function throws system_error if the caller has
/// hung up.
class Requester {
 public:
  virtual ~Requester() = default;

  /// Cheap enough to call repeatedly during a wait.
  virtual Task<> check_connected() = 0;
  /// The last and most thorough check, for just before keys are sent.
  virtual Task<> confirm_connected() = 0;
  virtual Task<> respond(const Response& response) = 0;
};

/// Decides who gets which key. Each connection has Calls of its own, so a peer that is down holds
/// up only those who ask for it. A reload may replace the configuration during any wait.
class Service {
 public:
  Service(const GatewayConfig& config, asio::io_context& context)
      : config_(config), executor_(context.get_executor()) {}

  /// For the Calls that answer() takes.
  [[nodiscard]] ClientOptions client_options() const;
  /// The 401 for a caller that is not one of this host's SAEs, or nothing. `caller` is empty for a
  /// certificate without exactly one common name.
  std::optional<Response> authorize(const std::string& caller);
  /// Responds once, or throws what `requester` does. `caller` has passed authorize().
  Task<> answer(Calls& daemon, Requester& requester, const std::string& caller,
                const HttpRequest& message);
  /// The 400 for a bad request, which is logged too: some clients drop the body of an error.
  Response refuse(const std::string& caller, std::string_view message);
  /// Warns if the daemon does not answer, or lacks a peer. Either may be mended later.
  Task<> check_daemon();

 private:
  Task<> enc_keys(Calls& daemon, Requester& requester, const std::string& caller,
                  const Request& request);
  Task<> dec_keys(Calls& daemon, Requester& requester, const std::string& caller,
                  const Request& request);
  /// Returns whether the call is complete. A `requester` that hangs up ends the wait.
  Task<bool> run_until(Call& call, Time end, Requester* requester);
  Task<> run(Call call, Requester* requester = nullptr);
  Task<> run_while_linked(Call call, const std::string& peer, Requester& requester);
  /// Throws unless the link is up.
  Task<v1::PeerReport> require_link(Calls& daemon, const std::string& peer);
  Task<> try_to_run(Call call);
  [[nodiscard]] std::string peer_of(const std::string& sae) const;
  [[nodiscard]] Response status(const v1::PeerReport& peer, const std::string& caller,
                                const std::string& other) const;
  Response explain(const Error& error, const std::string& caller, const std::string& other_sae);

  const GatewayConfig& config_;
  asio::any_io_executor executor_;
  log::Limiters denials_;
  log::Limiters mistakes_;
  log::Limiters outages_;
};

}  // namespace treekey::etsi
