#pragma once

#include <string>

#include "common/config/address.hpp"
#include "common/crypto/identity.hpp"
#include "common/util/clock.hpp"
#include "proto/control.pb.h"

/// What the network tells the engine about a connection.
namespace treekey {

/// The driver numbers the links, and never uses a number twice.
enum class LinkId : std::uint64_t {};

/// The result of a TLS handshake in which the other host has proved its identity.
struct Handshake {
  PublicKey own_key;  ///< this host may have switched to another since
  PublicKey peer_key;
  Secret tls_secret;
  std::string group;
  bool post_quantum = false;  ///< the group includes ML-KEM
  bool dialled = false;       ///< this host dialled, and the peer accepted
  std::string remote;         ///< the other end's address, for the log
  Address local_endpoint;     ///< of the socket, with a numeric host
  Address remote_endpoint;
  Time started;           ///< when the dial began, or the connection was accepted
  Duration round_trip{};  ///< from this host's first flight until the answer was complete
};

/// Why a link or a dial ended.
struct LinkError {
  std::string text;
  /// True for a mistake such as a wrong key. False for an outage, which heals by itself.
  bool needs_operator = false;
  v1::Fault fault = v1::FAULT_CONNECTION;
  /// The other end has proved its identity, and has then said that it does not know this host's.
  bool identity_rejected = false;
  /// For a failed dial: which of the peer's addresses `text` is about.
  std::string dialled_address;
};

}  // namespace treekey
