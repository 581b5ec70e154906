#include "daemon/engine/control/refused_callers.hpp"

#include <algorithm>

namespace treekey {

void RefusedCallers::note(RefusedCaller caller, Time now) {
  ++all_calls_;
  std::uint64_t earlier_calls = 0;
  const auto known = std::ranges::find(entries_, caller, &Entry::caller);
  if (known != entries_.end()) {
    if (now - known->last_call < listed_for) earlier_calls = known->calls;
    entries_.erase(known);
  }
  if (entries_.size() == most_listed) entries_.pop_back();
  entries_.push_front({std::move(caller), earlier_calls + 1, now});
}

void RefusedCallers::report(v1::StatusReply& status,
                            const std::function<bool(const PublicKey&)>& is_peer, Time now) const {
  status.set_refused_calls(all_calls_);
  for (const auto& [caller, calls, last_call] : entries_) {
    if (now - last_call >= listed_for) break;
    if (caller.claimed_key && is_peer(*caller.claimed_key)) continue;
    v1::RefusedCaller& shown = *status.add_refused_callers();
    shown.set_address(caller.address);
    if (caller.claimed_key) shown.mutable_public_key()->assign(as_chars(caller.claimed_key->bytes));
    shown.set_calls(calls);
    shown.set_age_ms(to_milliseconds(now - last_call));
  }
}

}  // namespace treekey
