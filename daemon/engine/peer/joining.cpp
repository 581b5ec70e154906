#include "daemon/engine/peer/joining.hpp"

namespace treekey {

bool Joining::is_inviter() const {
  return state().open_invitation && !state().open_invitation->is_on_joiner();
}

bool Joining::is_joiner() const {
  return state().open_invitation && state().open_invitation->is_on_joiner();
}

// The inviter

std::string_view Joining::why_unusable() const {
  const OpenInvitation& open = state().open_invitation.value();
  if (open.inviter_key != parts_.identities.own.key) {
    return "is void, since this host has switched to another identity";
  }
  return !state().is_bound() && parts_.io.wall_time() >= open.expires ? "has expired" : "";
}

bool Joining::admits(const PublicKey& key) const {
  return is_inviter() && key == state().open_invitation.value().temporary_key &&
         why_unusable().empty();
}

void Joining::on(Link& link, const link_event::JoinRequested& event) {
  link.changes().answer(bind(link, event.joiner_key));
  link.close();
}

ChangeResult Joining::bind(Link& link, const PublicKey& joiner_key) {
  const Time now = parts_.io.now();
  const std::string joiner =
      fmt::format("{} with the public key {}", link.handshake().remote, to_string(joiner_key));
  const auto refuse = [&](ChangeResult result, std::string_view cause) {
    parts_.health.write_log(log::Level::warning,
                            fmt::format("refused a join from {}, since {}", joiner, cause), now);
    return result;
  };
  const bool was_bound = state().is_bound();
  if (was_bound && joiner_key != state().key.in_use) {
    return refuse(v1::ChangeAnswer::RESULT_INVITATION_SPENT, "another host has used the token");
  }
  if (const std::string_view cause = why_unusable(); !cause.empty()) {
    return refuse(v1::ChangeAnswer::RESULT_INVITATION_SPENT, fmt::format("the token {}", cause));
  }
  if (joiner_key == link.handshake().peer_key ||
      !parts_.identities.is_free_for(name(), joiner_key)) {
    return refuse(v1::ChangeAnswer::RESULT_KEY_IN_USE, "this host or another peer has that key");
  }

  PairState changed = state();
  changed.key.in_use = joiner_key;
  changed.psk.in_use = link.changes().pair_psk(link.handshake().own_key, joiner_key);
  const ChangeResult result = parts_.writes.store(std::move(changed), now);
  if (result != v1::ChangeAnswer::RESULT_STORED) return result;
  parts_.links.close_starting(&link);  // or a delayed Announce could replace this PSK
  if (!was_bound) {
    log::say(log::Level::info, "{}: its token has been used from {}", name(), joiner);
  }
  return result;
}

// The joiner

std::shared_ptr<const Identity> Joining::temporary_identity() const {
  return is_joiner() && !state().is_bound() ? state().open_invitation.value().temporary_identity
                                            : nullptr;
}

// A write that has failed may still have left an earlier link's PSK on the disk. The inviter is
// about to replace that PSK, so it must be gone first. Otherwise store() writes nothing here.
void Joining::on(Link& link, const link_event::InviterGreeted& /*event*/) {
  if (parts_.writes.store(state(), parts_.io.now()) != v1::ChangeAnswer::RESULT_STORED) {
    return link.close(LinkError{parts_.writes.failure(), true, v1::FAULT_IDENTITY});
  }
  parts_.links.close_starting(&link);  // only the answer to the latest Announce counts
  link.changes().announce(parts_.identities.own.present.get());
}

void Joining::on(Link& link, const link_event::JoinAnswered& event) {
  if (event.result != v1::ChangeAnswer::RESULT_STORED) {
    return link.close(note_refusal(event.result));
  }
  PairState changed = state();
  changed.psk.in_use =
      link.changes().pair_psk(link.handshake().peer_key, parts_.identities.own.key);
  if (parts_.writes.store(std::move(changed), parts_.io.now()) != v1::ChangeAnswer::RESULT_STORED) {
    return link.close(LinkError{parts_.writes.failure(), true, v1::FAULT_IDENTITY});
  }
  refusal_.clear();
  parts_.links.close_starting();
  parts_.connector.reset_backoff();
}

LinkError Joining::note_refusal(ChangeResult result) {
  switch (result) {
    case v1::ChangeAnswer::RESULT_INVITATION_SPENT:
      refusal_ = fmt::format(R"({0} has refused the token, which has expired, was used or was )"
                             R"(replaced; get a new one from "treekey invite" on {0})",
                             name());
      return {refusal_, true, v1::FAULT_IDENTITY};
    case v1::ChangeAnswer::RESULT_KEY_IN_USE:
      refusal_ = fmt::format(
          R"({0} has refused the token, since it has this host as a peer under another name; )"
          R"(there, remove that peer, or run "treekey invite" with its name and --replace)",
          name());
      return {refusal_, true, v1::FAULT_IDENTITY};
    case v1::ChangeAnswer::RESULT_CANNOT_STORE:
      return {name() + " cannot write its state_dir; make room or make it writable there", true,
              v1::FAULT_IDENTITY};
    case v1::ChangeAnswer::RESULT_TOO_FREQUENT:
      return {name() + " has had too many attempts to join lately; wait a few minutes", false,
              v1::FAULT_IDENTITY};
    default:
      return {name() + " has declined, for a reason that this version does not know; see its log",
              true, v1::FAULT_IDENTITY};
  }
}

// An inviter that no longer knows the token rejects the handshake, and so never gets to answer.
LinkError Joining::note_link_error(const LinkError& error) {
  if (!is_joiner() || !error.identity_rejected) return error;
  return note_refusal(v1::ChangeAnswer::RESULT_INVITATION_SPENT);
}

void Joining::reconfigured() {
  if (!std::exchange(refusal_, {}).empty()) parts_.connector.reset_backoff();
}

// Both hosts

// If the write fails, the pair works all the same, and each later link tries the write again.
// Meanwhile the token is of no use to any other host, since the invitation is bound.
void Joining::hello_received(const Link& link) {
  if (state().open_invitation) return finish(link);
  if (!state().invitation.empty() && parts_.credentials.needs_write(state())) {
    parts_.writes.store_if_possible(state(), parts_.io.now());
  }
}

void Joining::finish(const Link& link) {
  for (Link& other : parts_.links) {
    if (other.is_joining_link()) other.close();
  }
  const std::string& remote = link.handshake().remote;
  const std::string key = to_string(state().key.in_use);
  if (is_inviter()) {
    log::say(log::Level::info, "{}: has joined from {} with the public key {}", name(), remote,
             key);
  } else {
    log::say(log::Level::info, "{}: this host has joined it at {}; its public key is {}", name(),
             remote, key);
  }
  PairState changed = state();
  changed.open_invitation.reset();
  parts_.writes.store_if_possible(std::move(changed), parts_.io.now());
  refusal_.clear();
}

void Joining::report(v1::PeerReport& report) const {
  report.set_joining(state().open_invitation.has_value());
  report.set_join_refused(!refusal_.empty());
  if (!refusal_.empty()) report_unusable_credentials(report, refusal_);
  if (!is_inviter()) return;
  report.clear_public_key();
  const std::string_view cause = why_unusable();
  report.set_state("invited");
  if (!cause.empty()) {
    report.set_lacks_next_identity(false);  // a switch can do it no more harm
    report_unusable_credentials(
        report,
        fmt::format(
            R"(its invitation {0}; run "treekey invite {1}" for a new one, or "treekey peer remove {1}")",
            cause, name()));
  } else if (state().is_bound() && report.last_error().empty()) {
    report.set_fault(v1::FAULT_CONNECTION);
    report.set_last_error(
        fmt::format("the host with the public key {} has used the token, and has yet to reconnect",
                    to_string(state().key.in_use)));
  }
}

}  // namespace treekey
