#include "daemon/engine/peer/state_writes.hpp"

namespace treekey {
namespace {

/// A peer may cause a burst of writes, and after that one in each interval. A change takes two.
constexpr int state_writes_in_burst = 60;
constexpr Duration state_write_interval = std::chrono::minutes(1);

}  // namespace

ChangeResult StateWrites::store(PairState changed, Time now) {
  const auto refuse = [&](ChangeResult result, std::string_view cause) {
    failure_ =
        fmt::format("cannot record a change of credentials, so the old ones stay valid: {}", cause);
    if (std::exchange(logged_failure_, failure_) != failure_) {
      health_.write_log(log::Level::warning, failure_, now);
    }
    return result;
  };
  const bool writes = credentials_.needs_write(changed);
  const Time paid_until = std::max(paid_until_, now) + state_write_interval;
  if (writes && paid_until > now + state_writes_in_burst * state_write_interval) {
    return refuse(v1::ChangeAnswer::RESULT_TOO_FREQUENT,
                  "there have been too many lately; wait a few minutes");
  }
  const PairState before = state();
  try {
    credentials_.change(std::move(changed));
  } catch (const Error& error) {
    return refuse(v1::ChangeAnswer::RESULT_CANNOT_STORE, error.what());
  }
  if (writes) paid_until_ = paid_until;
  failure_.clear();
  logged_failure_.clear();
  follow(before);
  return v1::ChangeAnswer::RESULT_STORED;
}

void StateWrites::store_if_possible(PairState changed, Time now) {
  const PairState before = state();
  credentials_.change_in_memory(std::move(changed));
  follow(before);
  const std::string earlier_failure = failure_;
  store(state(), now);
  failure_ = earlier_failure;
}

void StateWrites::follow(const PairState& before) {
  identities_.take_back_all(before, name());
  identities_.give_all(state(), name());
  context_.ring.note_credentials(credentials_.digests(identities_.own));
  log_changes_since(before);
}

// These lines need no rate limit, since the allowance of writes bounds them.
void StateWrites::log_changes_since(const PairState& before) const {
  if (before.open_invitation || before.is_lost()) return;  // there were no credentials to change
  const auto log_steps = [&](std::string_view what, const auto& was, const auto& is,
                             const auto& show) {
    if (was.in_use != is.in_use) {
      log::say(log::Level::info, "{}: its {} is now {}, in place of {}", name(), what,
               show(is.in_use), show(was.in_use));
    }
    if (is.next && was.next != is.next) {
      log::say(log::Level::info, "{}: its next {} is {}, as {}", name(), what, show(*is.next),
               is.next_is_declared ? "configured" : "agreed over the link");
    }
    if (was.next && !is.next && was.next != is.in_use) {
      log::say(log::Level::info, "{}: its next {} {} is withdrawn", name(), what, show(*was.next));
    }
  };
  log_steps("public key", before.key, state().key,
            [](const PublicKey& key) { return to_string(key); });
  log_steps("PSK", before.psk, state().psk, [](const Psk& psk) {
    return psk.exists() ? "the one with the ID " + short_id(psk) : "none";
  });
}

}  // namespace treekey
