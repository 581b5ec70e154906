#pragma once

#include <fmt/format.h>

#include "daemon/net/tls.hpp"

/// What the operator is told when TLS fails.
namespace treekey {

/// For a connection that this host dialled, or that has authenticated.
inline LinkError describe_link_failure(const TlsSession::Failure& failure,
                                       const std::string& remote) {
  using Kind = TlsSession::Failure::Kind;
  switch (failure.kind) {
    case Kind::identity_unknown:
      return {fmt::format(R"(wrong identity: {} has the public key {}, not the configured one; )"
                          R"(compare with "treekey pubkey" there)",
                          remote, failure.detail),
              true};
    case Kind::identity_rejected:
      return {fmt::format(R"({} does not know this host's identity; add the output of )"
                          R"("treekey pubkey" there as a peer's public key)",
                          remote),
              true};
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

/// For a caller that has not authenticated.
inline std::string describe_caller_failure(const TlsSession::Failure& failure,
                                           const std::string& remote) {
  using Kind = TlsSession::Failure::Kind;
  if (failure.kind == Kind::identity_unknown) {
    return fmt::format(
        "refused a caller from {} with an unknown identity, {}; if it is a peer, "
        "correct its public_key here",
        remote, failure.detail);
  }
  if (failure.kind == Kind::identity_rejected) {
    return fmt::format(
        "a caller from {} rejected this host's identity; if it is a peer, correct "
        "the public_key there",
        remote);
  }
  return fmt::format("a caller from {} did not authenticate: {}", remote, failure.detail);
}

}  // namespace treekey
