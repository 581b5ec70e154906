#pragma once

#include "proto/control.pb.h"
#include "treekey/client.hpp"

/// What the `treekey` command needs beyond Client. The layout of PeerStatus is fixed by
/// libtreekey.so.0, so newer fields are read from the report itself.
namespace treekey {

/// The frames of the daemon's answer, joined.
v1::StatusReply fetch_report(const ClientOptions& options, const std::string& peer);
Status decode_status(const v1::StatusReply& report);

v1::AccessReply fetch_access(const ClientOptions& options, const v1::AccessRequest& question);

}  // namespace treekey
