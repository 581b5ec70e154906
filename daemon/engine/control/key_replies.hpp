#pragma once

#include "common/config/access_rules.hpp"
#include "common/util/log.hpp"
#include "common/util/text.hpp"
#include "daemon/engine/caller.hpp"
#include "daemon/store/records.hpp"

/// What all the requests for keys share.
namespace treekey {

/// Throws for a label or a length out of range.
template <typename Request>
KeyUse use_in(const Request& request) {
  return {request.label(), request.bits() == 0 ? KeyUse::default_bits : request.bits()};
}

/// `encoded` must be part of a KeyReply, which wipes it.
inline void encode_key(const KeyRecord& key, const KeyUse& use, v1::Key& encoded) {
  encoded.mutable_id()->assign(as_chars(key.id.bytes));
  encoded.mutable_key()->assign(as_chars(key.root.key(use).bytes()));
  encoded.set_lacks_post_quantum(key.state == KeyState::rotating && !key.post_quantum);
}

inline void log_delivery(const std::string& peer, Operation operation, const Caller& caller,
                         const KeyRecord& key, const KeyUse& use) {
  if (!log::enabled(log::Level::debug)) return;
  log::say(log::Level::debug, "{}: {} by uid {} gave key {} under the label {}", peer,
           to_string(operation), caller.user, to_string(key.id), quote(use.label()));
}

}  // namespace treekey
