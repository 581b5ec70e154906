#include "daemon/engine/peer/credential_changes.hpp"

namespace treekey {
namespace {

using Answer = v1::ChangeAnswer;

constexpr Duration pause_after_refusal = std::chrono::seconds(10);

/// Completes a sentence that starts with the peer's name.
std::string_view explain(ChangeResult refusal) {
  switch (refusal) {
    case Answer::RESULT_CANNOT_STORE:
      return "cannot write its state_dir; make room or make it writable there, or declare the next "
             "value in its configuration";
    case Answer::RESULT_TOO_FREQUENT:
      return "has had too many changes from this host lately; wait a few minutes";
    case Answer::RESULT_DECLARED_OTHERWISE:
      return "has another next value in its configuration; correct it there, or take it out with "
             R"("treekey peer set" and --no-next)";
    case Answer::RESULT_KEY_IN_USE:
      return "has that public key already, as its own or another peer's; remove that peer there, "
             "or make another next identity";
    case Answer::RESULT_NO_SECRET_PSK:
      return "finds that the PSK is no secret; give both hosts one with --next-psk-file";
    default:
      return "has refused, for a reason that this version does not know; see its log";
  }
}

}  // namespace

// What the operator does

void CredentialChanges::reconfigured(const PairState& before) {
  const PairState& after = state();
  parts_.writes.log_changes_since(before);
  if (before.psk.next != after.psk.next || before.psk.in_use != after.psk.in_use) {
    parts_.links.close_starting();
    needs_new_link_ = needs_new_link_ || after.psk.next;
    renewal_failure_.clear();
  }
  // The peer may still believe that this host has stored its next key. On a new link it announces
  // that key again.
  if (before.key.next && !after.key.accepts(*before.key.next)) needs_new_link_ = true;
  // A link ends if the reload has dropped its public key or PSK, or has found the state unreadable.
  for (Link& link : parts_.links) {
    const PublicKey& key = link.handshake().peer_key;
    const bool dropped = (before.key.accepts(key) && !after.key.accepts(key)) ||
                         (before.psk.accepts(link.psk()) && !after.psk.accepts(link.psk()));
    if (dropped || !parts_.credentials.fault().empty()) link.close();
  }
  if (!after.key.next && !after.psk.next) parts_.writes.forget_failure();
}

// A starting link has the old identity. Its leader may not be the leader of the next link, and two
// leaders could give out one sequence number.
void CredentialChanges::own_identity_changed(bool switched, Time when) {
  refusal_.clear();
  parts_.timers.set(Timer::identity_change, when);
  if (!switched) return;
  parts_.links.close_starting();
  const PublicKey& own_key = parts_.identities.own.key;
  if (state().acknowledged == own_key || state().open_invitation) return;
  log::say(
      log::Level::warning,
      R"({}: it has not stored this host's new identity, and is cut off unless it has the key; )"
      R"(there, run "treekey peer set" with --next-public-key {})",
      name(), to_string(own_key));
  for (Link& link : parts_.links) link.close();
}

void CredentialChanges::renew_psk(Time now) {
  if (const std::string& fault = parts_.credentials.fault(); !fault.empty()) {
    throw Error(ErrorCode::failed, fault);
  }
  if (state().open_invitation) {
    reject(R"(the join with {} has not finished, and brings a new PSK; see "treekey status")",
           name());
  }
  if (state().psk.next_is_declared) {
    reject(
        "{0} has a next_psk_file that has not replaced its PSK yet; give it to both hosts, or take "
        R"(it out with "treekey peer set {0} --no-next")",
        name());
  }
  if (!state().psk.in_use.is_strong()) {
    reject(
        "{0} has {1}, so a renewed one would not be post-quantum; make one with "
        R"("treekey genpsk", and on both hosts run: treekey peer set NAME --next-psk-file FILE)",
        name(), state().psk.in_use.exists() ? "a PSK that is no secret" : "no PSK");
  }
  // The request is written down, so that it is carried through whatever crashes. That also shows a
  // full disk before the peer has stored anything.
  PairState changed = state();
  changed.renewing_psk = true;
  try {
    parts_.credentials.change(std::move(changed));
  } catch (const Error& error) {
    fail(ErrorCode::failed, "the PSK of {} stays as it is, since state_dir is of no use: {}",
         name(), error.what());
  }
  log::say(log::Level::info, "{}: renewing the PSK {}", name(), short_id(state().psk.in_use));
  renew_after_ = now;
  renewal_failure_.clear();
}

bool CredentialChanges::has_renewed_psk() const {
  if (!renewal_failure_.empty()) throw Error(ErrorCode::failed, renewal_failure_);
  const Link* active = parts_.links.active();
  return !state().renewing_psk && !state().psk.has_learnt_next() && active != nullptr &&
         active->psk() == state().psk.in_use && !active->is_agreeing_current_key();
}

// A new link

// The proof in Hello covers no public key, so someone who breaks TLS during the handshake could put
// the next key in place of the one that the peer has presented. A learnt key therefore takes over
// only at the peer's Announce, whose MAC covers it. A declared key cannot wait for that, since its
// owner may be too old to send one.
//
// If the write fails, both values stay valid, and the next link tries again.
void CredentialChanges::hello_received(Link& link, Time now) {
  if (!accepts(link)) return link.close();  // its credentials were retired while it started
  parts_.writes.forget_failure();
  PairState changed = state();
  if (changed.key.next_is_declared) changed.key.move_on_to(link.handshake().peer_key);
  changed.psk.move_on_to(link.psk());
  if (changed.key.in_use != state().key.in_use || changed.psk.in_use != state().psk.in_use) {
    store(std::move(changed), now);
  }
}

void CredentialChanges::link_selected() {
  needs_new_link_ = false;
  parts_.timers.stop(Timer::identity_change);
}

void CredentialChanges::advance(Link& active, Time now) {
  const bool has_own_identity = active.handshake().own_key == parts_.identities.own.key;
  if (has_own_identity && !parts_.timers.is_running(Timer::identity_change, now)) {
    announce(active, now);
  }
  if (state().renewing_psk) ask_for_new_psk(active, now);
  if (state().psk.has_learnt_next() && active.psk() == state().psk.next)
    retry_dropping_old_psk(now);
}

bool CredentialChanges::wants_rotation(const Link& active, Time now) const {
  const bool has_old_identity = active.handshake().own_key != parts_.identities.own.key;
  return (has_old_identity && !parts_.timers.is_running(Timer::identity_change, now)) ||
         !accepts(active) || needs_new_link_ || (state().renewing_psk && !is_fresh(active));
}

bool CredentialChanges::accepts(const Link& link) const {
  return state().key.accepts(link.handshake().peer_key) && state().psk.accepts(link.psk());
}

// This host's identity

void CredentialChanges::announce(Link& active, Time now) {
  const OwnIdentity& own = parts_.identities.own;
  const bool understood = active.terms().capabilities.changes;
  // The peer is about to hear of another key or none, and will forget the one that it has stored.
  if (!understood || state().acknowledged != own.next_key()) note_acknowledged(std::nullopt, now);
  if (understood) return active.changes().announce(own.next.get());
  if (!own.next) return;
  note_refusal(
      "runs an older treekey, which cannot learn it; upgrade that host, or give it the new key by "
      "hand after a forced switch",
      now);
}

void CredentialChanges::on(Link& /*link*/, const link_event::AnnounceAnswered& event, Time now) {
  const bool stored = event.result == Answer::RESULT_STORED;
  if (!stored) parts_.timers.set(Timer::identity_change, now + pause_after_refusal);
  if (!event.next_key || event.next_key != parts_.identities.own.next_key()) return;
  if (!stored) {
    note_acknowledged(std::nullopt, now);
    return note_refusal(std::string(explain(event.result)), now);
  }
  refusal_.clear();
  if (state().acknowledged == event.next_key) return;
  parts_.health.write_log(log::Level::info,
                          "it has stored this host's next identity " + to_string(*event.next_key),
                          now);
  note_acknowledged(event.next_key, now);
}

void CredentialChanges::note_acknowledged(const std::optional<PublicKey>& key, Time now) {
  if (state().acknowledged == key) return;
  PairState changed = state();
  changed.acknowledged = key;
  parts_.writes.store_if_possible(std::move(changed), now);  // the next link would tell again
}

void CredentialChanges::note_refusal(std::string cause, Time now) {
  cause = fmt::format("this host's next identity is not stored, since {} {}", name(), cause);
  if (cause != refusal_) parts_.health.write_log(log::Level::warning, cause, now);
  refusal_ = std::move(cause);
}

// The peer's identity

void CredentialChanges::on(Link& link, const link_event::Announced& event, Time now) {
  // A newer link may have retired this link's credentials, and is then about to take over.
  if (!accepts(link)) return;
  const ChangeResult result = store_next_key(link, event.next_key, now);
  link.changes().answer(result);
  if (result != Answer::RESULT_KEY_IN_USE && result != Answer::RESULT_DECLARED_OTHERWISE) return;
  parts_.health.write_log(
      log::Level::warning,
      fmt::format("refused its next identity {}, since {}", to_string(event.next_key.value()),
                  result == Answer::RESULT_KEY_IN_USE ? "this host or a peer has that key"
                                                      : "next_public_key names another"),
      now);
}

ChangeResult CredentialChanges::store_next_key(const Link& link,
                                               const std::optional<PublicKey>& key, Time now) {
  PairState changed = state();
  changed.key.move_on_to(link.handshake().peer_key);
  if (key && (key == changed.key.in_use || !parts_.identities.is_free_for(name(), *key))) {
    store(std::move(changed), now);  // the key of this link takes over all the same
    return Answer::RESULT_KEY_IN_USE;
  }
  if (changed.key.next_is_declared) {
    return !key || key == changed.key.next ? Answer::RESULT_STORED
                                           : Answer::RESULT_DECLARED_OTHERWISE;
  }
  changed.key.next = key;
  return store(std::move(changed), now);
}

// The PSK

void CredentialChanges::ask_for_new_psk(Link& active, Time now) {
  if (!active.terms().capabilities.changes) {
    return give_up_renewal(fmt::format("{} runs an older treekey; upgrade that host first", name()),
                           now);
  }
  if (state().psk.next_is_declared) {
    return give_up_renewal("the configuration now has a next_psk_file", now);
  }
  if (is_fresh(active)) active.changes().ask_for_new_psk();
}

void CredentialChanges::on(Link& link, const link_event::RenewalRequested& /*event*/, Time now) {
  if (accepts(link)) link.changes().answer(store_next_psk(link, now));
}

// The host that asks stores last. It may drop a next PSK from an earlier link only once the answer
// has shown that this link is active on both hosts.
void CredentialChanges::on(Link& link, const link_event::RenewalAnswered& event, Time now) {
  if (event.result != Answer::RESULT_STORED) {
    return give_up_renewal(fmt::format("{} {}", name(), explain(event.result)), now);
  }
  if (!accepts(link)) return;
  if (store_next_psk(link, now) == Answer::RESULT_STORED) {
    needs_new_link_ = true;
  } else {
    renewal_failure_ =
        fmt::format("the PSK of {} is not renewed yet, and each new link will try again: {}",
                    name(), parts_.writes.failure());
  }
}

ChangeResult CredentialChanges::store_next_psk(Link& link, Time now) {
  if (!link.psk().is_strong()) return Answer::RESULT_NO_SECRET_PSK;
  PairState changed = state();
  changed.psk.move_on_to(link.psk());
  if (changed.psk.next_is_declared) return Answer::RESULT_DECLARED_OTHERWISE;
  changed.psk.next = link.changes().next_psk();
  if (is_fresh(link)) changed.renewing_psk = false;
  const bool is_new = changed.psk.next != state().psk.next;
  const ChangeResult result = store(std::move(changed), now);
  if (result == Answer::RESULT_STORED && is_new) parts_.links.close_starting();
  return result;
}

/// For a link that uses the renewed PSK, although the write at its Hello has failed.
void CredentialChanges::retry_dropping_old_psk(Time now) {
  if (parts_.timers.is_running(Timer::state_write_pause, now)) return;
  PairState changed = state();
  changed.psk.move_on_to(state().psk.next.value());
  if (store(std::move(changed), now) == Answer::RESULT_STORED) return;
  parts_.timers.set(Timer::state_write_pause, now + pause_after_refusal);
}

void CredentialChanges::give_up_renewal(const std::string& cause, Time now) {
  renewal_failure_ = fmt::format("the PSK of {} stays as it is, since {}", name(), cause);
  parts_.health.write_log(log::Level::error, renewal_failure_, now);
  PairState changed = state();
  changed.renewing_psk = false;
  parts_.writes.store_if_possible(std::move(changed), now);
}

ChangeResult CredentialChanges::store(PairState changed, Time now) {
  const Psk old_psk = state().psk.in_use.without_secret();
  const ChangeResult result = parts_.writes.store(std::move(changed), now);
  if (state().psk.in_use != old_psk) renewal_failure_.clear();
  return result;
}

// A host that cannot write its state goes on holding a value as the next one while its link uses
// that value. So the active link decides what is reported as in use.
void CredentialChanges::report(v1::PeerReport& report) const {
  PairState shown = state();
  if (const Link* active = parts_.links.active()) {
    shown.key.move_on_to(active->handshake().peer_key);
    shown.psk.move_on_to(active->psk());
  }
  if (shown.key.in_use.exists())
    report.mutable_public_key()->assign(as_chars(shown.key.in_use.bytes));
  if (shown.key.next) report.mutable_next_public_key()->assign(as_chars(shown.key.next->bytes));
  report.set_psk_id(short_id(shown.psk.in_use));
  report.set_next_psk_id(short_id(shown.psk.next.value_or(Psk())));
  report.set_weak_psk(shown.psk.in_use.is_weak());
  report.set_renewing_psk(shown.renewing_psk);
  report.set_config_outdated(shown.is_outdated());
  const std::optional<PublicKey> own_next = parts_.identities.own.next_key();
  report.set_lacks_next_identity(own_next && shown.acknowledged != own_next);
  report.set_change_error(!refusal_.empty()           ? refusal_
                          : !renewal_failure_.empty() ? renewal_failure_
                                                      : parts_.writes.failure());
}

}  // namespace treekey
