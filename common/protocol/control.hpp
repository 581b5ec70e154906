#pragma once

#include <array>
#include <utility>

#include "common/util/fail.hpp"
#include "common/util/wipe.hpp"
#include "proto/control.pb.h"

/// What the daemon and the client library must agree on beyond control.proto.
namespace treekey {

constexpr std::size_t max_keys_per_request = 100'000;

inline void check_key_count(std::size_t count) {
  if (count < 1 || count > max_keys_per_request) {
    reject("a request cannot be for {} keys; ask for 1 to {}", count, max_keys_per_request);
  }
}

/// The label of WireGuard's preshared keys, and the only one whose watchers report on tunnels.
constexpr std::string_view wireguard_label = "wireguard";

/// As `status` shows it. It is empty for STATE_NONE.
inline std::string_view to_string(v1::TunnelReport::State state) {
  constexpr std::array<std::string_view, 4> names{"", "waiting", "closed", "keyed"};
  return names.at(state);
}

/// Lets a claim be repeated until it is acknowledged.
using ClaimToken = std::array<std::uint8_t, 16>;

constexpr std::array<std::pair<ErrorCode, v1::Failure::Code>, 7> failure_codes{{
    {ErrorCode::failed, v1::Failure::CODE_FAILED},
    {ErrorCode::invalid, v1::Failure::CODE_INVALID},
    {ErrorCode::unreachable, v1::Failure::CODE_BUSY},
    {ErrorCode::timeout, v1::Failure::CODE_TIMEOUT},
    {ErrorCode::unknown_peer, v1::Failure::CODE_UNKNOWN_PEER},
    {ErrorCode::unknown_key, v1::Failure::CODE_UNKNOWN_KEY},
    {ErrorCode::wrong_label, v1::Failure::CODE_WRONG_LABEL},
}};

/// The access rules do not grant the request. Unlike an absent daemon, that is no cause to retry.
struct Denied : Error {
  explicit Denied(const std::string& message) : Error(ErrorCode::unreachable, message) {}
};

inline v1::Reply encode_failure(const Error& error) {
  v1::Reply reply;
  for (const auto& [code, wire_code] : failure_codes) {
    if (code == error.code()) reply.mutable_failure()->set_code(wire_code);
  }
  if (dynamic_cast<const Denied*>(&error) != nullptr) {
    reply.mutable_failure()->set_code(v1::Failure::CODE_DENIED);
  }
  reply.mutable_failure()->set_message(error.what());
  return reply;
}

[[noreturn]] inline void throw_failure(const v1::Failure& failure) {
  if (failure.code() == v1::Failure::CODE_DENIED) throw Denied(failure.message());
  for (const auto& [code, wire_code] : failure_codes) {
    if (wire_code == failure.code()) throw Error(code, failure.message());
  }
  throw Error(ErrorCode::failed, failure.message());
}

/// A Reply that wipes the keys it carried.
struct KeyReply {
  KeyReply() = default;
  KeyReply(const KeyReply&) = delete;
  KeyReply& operator=(const KeyReply&) = delete;
  ~KeyReply() {
    for (v1::Key& key : *message.mutable_keys()) wipe(*key.mutable_key());
    if (!message.has_watch_all()) return;
    for (v1::WatchedPeer& peer : *message.mutable_watch_all()->mutable_changed()) {
      if (peer.has_key()) wipe(*peer.mutable_key()->mutable_key());
    }
  }

  v1::Reply message;
};

}  // namespace treekey
