#pragma once

#include <optional>

#include "common/protocol/framing.hpp"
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

/// The optional parts of the protocol. A link uses a part only if both hosts offer it. A new
/// member must also go into the two functions here, and into the codec in hello.cpp.
struct Capabilities {
  bool seeded_inputs = false;    ///< understands Inputs.seed and REASON_SLOW_PATH
  bool busy_keepalives = false;  ///< understands KeepAlive.busy
  bool leader_paces = false;     ///< as the leader, starts no more work than the path delivers
  bool changes = false;          ///< understands Announce, RenewPsk and their answers
  bool notes = false;            ///< understands Notes

  static constexpr Capabilities all() {
    return {.seeded_inputs = true,
            .busy_keepalives = true,
            .leader_paces = true,
            .changes = true,
            .notes = true};
  }

  [[nodiscard]] constexpr Capabilities shared_with(const Capabilities& other) const {
    return {.seeded_inputs = seeded_inputs && other.seeded_inputs,
            .busy_keepalives = busy_keepalives && other.busy_keepalives,
            .leader_paces = leader_paces && other.leader_paces,
            .changes = changes && other.changes,
            .notes = notes && other.notes};
  }
};

/// The content of a Hello, which each side sends first.
struct Greeting {
  Settings settings;
  Duration rotate = shortest_rotate;
  Duration keep = shortest_keep;
  StoreId store_id{};
  bool has_psk = false;
  std::uint64_t sequence = 0;
  Capabilities capabilities;
  std::optional<Duration> keepalive;  ///< empty if the sender cannot change the default interval
  std::uint64_t instance_id = 0;      ///< Hello.run; tells a daemon from its clones
  std::optional<Digest> next_proof;   ///< the proof under the sender's next PSK
  bool holds_next_key = false;        ///< the sender has learnt a next key for the receiver
};

/// A Hello that is well formed, but does not fit this host's configuration.
struct PskMismatch : ProtocolError {
  using ProtocolError::ProtocolError;
};
struct SettingsMismatch : ProtocolError {
  using ProtocolError::ProtocolError;
};

/// Ends the error for credentials that do not match.
constexpr std::string_view restored_backup_advice =
    "if a host was restored from a backup older than a change of credentials, remove the peer on "
    "both hosts and pair them anew";

/// Ends an error that leaves a pair from an invitation without common credentials.
constexpr std::string_view pair_anew_advice =
    R"(pair the hosts anew with "treekey invite NAME --replace" on one and "treekey join NAME )"
    R"(--replace" on the other)";

/// Starts the error about a link whose other end may be a thief of the peer's identity.
constexpr std::string_view unverified_warning =
    "unverified, since the other end has the peer's identity but has not proved that it has the "
    "PSK";

/// Follows the news of a caller with an unknown key.
constexpr std::string_view spent_token_advice =
    "a host that joins with an expired, used or replaced token shows an unknown key too";

v1::Hello encode_hello(const Greeting& own, const LinkKeys& keys, Role own_role);

/// Reads a Hello without judging it. Throws ProtocolError for another version or a malformed one.
Greeting decode_hello(const v1::Hello& hello);

/// Whether the partner's Hello shows that it holds the PSK of `keys`, as its present or its next
/// PSK. The lack of a PSK counts as one.
bool has_right_proof(const v1::Hello& hello, const LinkKeys& keys, Role own_role);

/// Whether the link uses this host's next PSK rather than its present PSK.
bool chooses_next_psk(const v1::Hello& hello, const LinkKeys& present, const LinkKeys& next,
                      Role own_role);

/// Reads the partner's Hello, for a link that uses `keys`. Throws a ProtocolError that names what
/// differs from `own`.
Greeting accept_hello(const v1::Hello& hello, const Greeting& own, const LinkKeys& keys,
                      Role own_role);

}  // namespace treekey
