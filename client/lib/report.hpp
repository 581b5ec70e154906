#pragma once

#include <optional>
#include <variant>

#include "proto/control.pb.h"
#include "treekey/client.hpp"

/// What the `treekey` command needs beyond Client. The layout of PeerStatus is fixed by
/// libtreekey.so.0, so newer fields are read from the report itself.
namespace treekey {

/// The frames of the daemon's answer, joined.
v1::StatusReply fetch_report(const ClientOptions& options, const std::string& peer);
Status decode_status(const v1::StatusReply& report);

/// Empty text and an absent number are null in JSON.
struct StatusField {
  using Number = std::optional<std::uint64_t>;

  std::string_view name;
  std::variant<std::string, Number, bool> value;
};

/// A peer's fields, as "treekey status --json" and treekey.h name them.
std::vector<StatusField> fields_of(const PeerStatus& peer, const v1::PeerReport& report);

/// One line on the peer's WireGuard tunnel, with the reason for its state.
std::string describe_tunnel(const v1::PeerReport& report);

/// Client::rotate(), with the peer's name too. The key has no secret.
Key rotate_key(const ClientOptions& options, const std::string& peer);

/// Whether a key that is or was current came from a link with neither ML-KEM nor a PSK. A daemon of
/// treekey 0.2 or older never says so.
bool lacks_post_quantum(const ClientOptions& options, const Key& key, const KeyOptions& use);

/// See CutOffRequest, SuspendRequest and RenewPskRequest in control.proto.
void cut_off(const ClientOptions& options, const std::string& peer);
void suspend(const ClientOptions& options, const std::string& peer);
void renew_psk(const ClientOptions& options, const std::string& peer);

v1::AccessReply fetch_access(const ClientOptions& options, const v1::AccessRequest& question);

}  // namespace treekey
