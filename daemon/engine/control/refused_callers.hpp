#pragma once

#include <deque>
#include <functional>

#include "daemon/engine/io.hpp"
#include "proto/control.pb.h"

namespace treekey {

/// The latest callers whose handshake failed on an identity, for `treekey status`.
///
/// Such a caller may be a peer with a wrong key, a host that was removed, or an attacker. It has
/// proved nothing, so it never counts against a peer.
class RefusedCallers {
 public:
  static constexpr std::size_t most_listed = 16;
  /// A daemon calls again within seconds, so a caller that has been quiet for this long is gone.
  static constexpr Duration listed_for = std::chrono::minutes(1);

  void note(RefusedCaller caller, Time now);
  /// Adds them to `status`, except those whose key `is_peer` by now.
  void report(v1::StatusReply& status, const std::function<bool(const PublicKey&)>& is_peer,
              Time now) const;

 private:
  struct Entry {
    RefusedCaller caller;
    std::uint64_t calls = 0;
    Time last_call;
  };

  std::deque<Entry> entries_;  // the latest is first
  std::uint64_t all_calls_ = 0;
};

}  // namespace treekey
