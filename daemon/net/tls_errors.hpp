#pragma once

#include <fmt/format.h>

#include "common/net/proxy_header.hpp"
#include "common/protocol/hello.hpp"
#include "daemon/net/tls.hpp"

/// What the operator is told when TLS fails. Anybody can present any key, so no message may suggest
/// that the key which it shows belongs in the configuration.
namespace treekey {

constexpr std::string_view missed_switch_advice =
    R"(if the peer has a new identity, "treekey peer set" with --next-public-key keeps the keys)";

/// For a connection that this host dialled, or that has authenticated.
inline LinkError describe_link_failure(const TlsSession::Failure& failure,
                                       const std::string& remote) {
  using Kind = TlsSession::Failure::Kind;
  switch (failure.kind) {
    case Kind::identity_unknown:
      return {fmt::format(R"(wrong identity: {} claims the public key {}, not the configured one; )"
                          R"(check the address, and trust only the key that "treekey pubkey" )"
                          R"(prints on the peer itself; {}; {})",
                          remote, to_string(failure.unknown_key.value()), missed_switch_advice,
                          restored_backup_advice),
              true, v1::FAULT_IDENTITY};
    case Kind::identity_rejected:
      return {fmt::format(R"({} does not know this host's identity; if the two should be peers, )"
                          R"(run "treekey pubkey" on this host, and add that key there; {})",
                          remote, restored_backup_advice),
              true, v1::FAULT_IDENTITY};
    case Kind::proxy_header:
      return {fmt::format("TLS with {} failed: {}", remote, proxy_header_advice), true};
    case Kind::other:
      return {fmt::format("TLS with {} failed: {}; check that treekeyd of a compatible version "
                          "listens there",
                          remote, failure.detail),
              true};
    case Kind::closed:
      break;
  }
  return {fmt::format("the connection with {} ended: {}", remote,
                      failure.detail.empty() ? "it was closed at the other end" : failure.detail)};
}

/// For a dial under the temporary identity of an invitation.
inline LinkError describe_join_failure(const TlsSession::Failure& failure,
                                       const std::string& remote) {
  using Kind = TlsSession::Failure::Kind;
  if (failure.kind != Kind::identity_unknown) return describe_link_failure(failure, remote);
  return {fmt::format("wrong identity: {} is not the host that made the token; check the address, "
                      "or if the inviter has changed its identity since, get a new token",
                      remote),
          true, v1::FAULT_IDENTITY};
}

/// For a caller that has not authenticated.
inline std::string describe_caller_failure(const TlsSession::Failure& failure,
                                           const std::string& remote) {
  using Kind = TlsSession::Failure::Kind;
  if (failure.kind == Kind::identity_unknown) {
    return fmt::format(
        R"(refused a caller from {} with an unknown identity, {}; if you expect a )"
        R"(peer, trust only the key that "treekey pubkey" prints on the peer itself; {}; {}; {})",
        remote, to_string(failure.unknown_key.value()), spent_token_advice, missed_switch_advice,
        restored_backup_advice);
  }
  if (failure.kind == Kind::identity_rejected) {
    return fmt::format(R"(a caller from {} rejected this host's identity; if you expect a peer, )"
                       R"(check that it has the key that "treekey pubkey" prints on this host; {})",
                       remote, restored_backup_advice);
  }
  return fmt::format("a caller from {} did not authenticate: {}", remote,
                     failure.kind == Kind::proxy_header ? proxy_header_advice : failure.detail);
}

/// Names the log's allowance for a caller's failure. It holds nothing that the caller chooses.
inline std::string cause_of(const TlsSession::Failure& failure) {
  return fmt::format("{} {}", static_cast<int>(failure.kind), failure.detail);
}

}  // namespace treekey
