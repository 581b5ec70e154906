#pragma once

#include <optional>

#include "common/protocol/key_schedule.hpp"
#include "common/util/clock.hpp"
#include "proto/peer.pb.h"

namespace treekey {

constexpr std::uint32_t protocol_version = 1;
constexpr Duration shortest_rotate = std::chrono::seconds(1);
constexpr Duration shortest_keep = std::chrono::seconds(1);
constexpr Duration shortest_keepalive = std::chrono::seconds(1);
/// Also the interval with a peer that names none.
constexpr Duration default_keepalive = std::chrono::seconds(3);
/// Far above any real count of links, and far enough below overflow.
constexpr std::uint64_t largest_sequence = std::uint64_t{1} << 62;

/// Names a host's keys for one peer. It changes when they are lost.
using StoreId = std::array<std::uint8_t, 16>;

/// What each side says first.
struct Greeting {
  Settings settings;
  Duration rotate = shortest_rotate;
  Duration keep = shortest_keep;
  StoreId store_id{};
  bool has_psk = false;
  std::uint64_t sequence = 0;
  bool seeds = false;  ///< see Hello.seeds
  std::optional<Duration> keepalive;
  std::uint64_t run = 0;
};

v1::Hello encode_hello(const Greeting& own, const LinkKeys& keys, Role own_role);

/// Reads a Hello without judging it. Throws ProtocolError for another version or a malformed one.
Greeting decode_hello(const v1::Hello& hello);

/// Reads the partner's Hello. Throws a ProtocolError that names what differs from `own`.
Greeting accept_hello(const v1::Hello& hello, const Greeting& own, const LinkKeys& keys,
                      Role own_role);

}  // namespace treekey
