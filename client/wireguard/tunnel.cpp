#include "client/wireguard/tunnel.hpp"

#include <fmt/format.h>

namespace treekey::wireguard {
namespace {

using Phase = Record::Phase;
using Report = v1::TunnelReport;

/// wg-quick adds an interface's peers first, and its routes a moment later. Until then, a link that
/// is about to run through the tunnel would seem not to.
constexpr Duration time_for_routes = std::chrono::seconds(1);
constexpr Duration route_check_interval = std::chrono::seconds(5);

Secret copy_of(const Secret& key) { return Secret(key.bytes()); }

}  // namespace

Tunnel::Plan Tunnel::decide(const Facts& facts) {
  Plan plan;
  if (facts.wg == nullptr) {
    present_since_.reset();
    installed_ = Secret();
    trusted_handshake_.reset();
  } else if (!present_since_) {
    present_since_ = around_.now;
  }
  follow_configuration(facts, plan);

  const PeerView* owner = facts.owner;
  if (facts.named_by != nullptr && facts.wg != nullptr) {
    const bool is_settled =
        record() != nullptr && (record()->phase == Phase::released ||
                                (record()->phase == Phase::keyed && owner == facts.named_by));
    if (!is_settled && try_to_key(*facts.named_by, *facts.wg, plan)) owner = facts.named_by;
  }

  if (record() == nullptr) return plan;
  switch (record()->phase) {
    case Phase::keyed:
      keep_keyed(owner, facts.wg, plan);
      break;
    case Phase::cut_off:
      keep_cut_off(facts.wg, plan);
      break;
    case Phase::released:
    case Phase::left:
      say_that_it_has_left(plan);
  }
  return plan;
}

Record* Tunnel::record() const {
  const auto found = records_.find(key_);
  return found != records_.end() ? &found->second : nullptr;
}

void Tunnel::follow_configuration(const Facts& facts, Plan& plan) {
  if (record() == nullptr) return;
  Phase& phase = record()->phase;
  if (phase == Phase::keyed && facts.owner_is_removed) {
    phase = Phase::cut_off;
    record()->hold.reset();
    plan.record_changed = true;
  }
  if (phase != Phase::keyed) last_key_.reset();
  if (record()->is_ours()) return;

  const bool is_named = facts.named_by != nullptr;
  if (phase == Phase::released && is_named && !facts.named_by->wireguard_key_changed &&
      !(facts.owner_is_removed && facts.owner != nullptr)) {
    return;  // a release lasts until wireguard_key, or the whole peer, has been taken out
  }
  if (is_named || facts.owner_is_removed) {
    records_.erase(key_);
    plan.record_changed = true;
  } else if (phase == Phase::released && facts.owner != nullptr) {
    phase = Phase::left;
    plan.record_changed = true;
  }
}

// Becoming keyed

// A note stays with the daemons even if its service hangs. So this end acts only on a note which
// shows that the other end has read ours.
bool Tunnel::try_to_key(const PeerView& peer, const WgPeer& wg, Plan& plan) {
  const TunnelEnd* far_end = find_far_end(around_, peer, key_);
  const bool is_confirmed = is_willing(far_end) && far_end->stage != WireEnd::STAGE_WAITING;
  if (is_confirmed) next_route_check_ = Time();
  const WireEnd::Obstacle obstacle = find_obstacle(peer);
  const bool agrees = obstacle == WireEnd::OBSTACLE_NONE && is_willing(far_end);
  if (!agrees || !is_confirmed) {
    const bool is_closed = record() != nullptr && record()->phase == Phase::cut_off;
    plan.about_named_by = {
        is_closed ? Report::STATE_CLOSED : Report::STATE_WAITING,
        explain_waiting(around_, peer, obstacle),
        describe_end(agrees ? WireEnd::STAGE_AGREED : WireEnd::STAGE_WAITING, obstacle)};
    return false;
  }

  if (record() == nullptr) {
    const Secret& found = wg.preshared_key;
    const bool is_treekeys = is_closing_key(found) || found == peer.key.value().secret;
    records_[key_] = {.old_key = copy_of(found),
                      .old_key_hash = is_treekeys ? std::nullopt : std::optional(hash_of(found))};
    installed_ = copy_of(found);  // so the live session goes on, until its next handshake
  }
  record()->peer = peer.name;
  record()->phase = Phase::keyed;
  plan.record_changed = true;
  return true;
}

WireEnd::Obstacle Tunnel::find_obstacle(const PeerView& peer) {
  if (around_.usable_key(&peer) == nullptr) return WireEnd::OBSTACLE_NO_KEY;
  if (is_link_in_tunnel(peer)) return WireEnd::OBSTACLE_LINK_IN_TUNNEL;
  if (!around_.record_error.empty()) return WireEnd::OBSTACLE_CANNOT_RECORD;
  if (around_.now < present_since_.value() + time_for_routes) return WireEnd::OBSTACLE_STARTING;
  return WireEnd::OBSTACLE_NONE;
}

bool Tunnel::is_link_in_tunnel(const PeerView& peer) {
  if (!peer.link) return false;
  if (peer.link->flow != checked_flow_ || around_.now >= next_route_check_) {
    checked_flow_ = peer.link->flow;
    next_route_check_ = around_.now + route_check_interval;
    flow_is_in_tunnel_ = around_.runs_through_interface(checked_flow_);
  }
  return flow_is_in_tunnel_;
}

// Once keyed

void Tunnel::keep_keyed(const PeerView* owner, const WgPeer* wg, Plan& plan) {
  const Record& kept = *record();
  const bool is_leaving = owner != nullptr && owner->wireguard_key != key_;
  const TunnelEnd* far_end = owner != nullptr ? find_far_end(around_, *owner, key_) : nullptr;
  Statement& statement = plan.about_owner.emplace();
  const bool in_tunnel = owner != nullptr && wg != nullptr && is_link_in_tunnel(*owner);
  statement.ends =
      describe_end(is_leaving ? WireEnd::STAGE_LEAVING : WireEnd::STAGE_KEYED,
                   in_tunnel ? WireEnd::OBSTACLE_LINK_IN_TUNNEL : WireEnd::OBSTACLE_NONE);

  if (is_leaving && far_end != nullptr && far_end->proves_old_key(kept.old_key_hash)) {
    if (wg != nullptr) plan.change = {key_, copy_of(kept.old_key)};
    installed_ = copy_of(kept.old_key);
    plan.leaves = true;
    say_that_it_has_left(plan);
    return;
  }

  const Secret* key = choose_key(owner, wg, plan);
  if (wg == nullptr) {
    statement.state = is_leaving ? Report::STATE_NONE : Report::STATE_CLOSED;
    statement.reason = around_.interface_error.empty()
                           ? fmt::format("{} has no peer with the key {}", around_.interface, key_)
                           : around_.interface_error;
    return;
  }
  install(key, *wg, plan);
  statement.state = key != nullptr ? Report::STATE_KEYED : Report::STATE_CLOSED;
  if (around_.usable_key(owner) == nullptr) {
    statement.reason = (key != nullptr ? "--hold keeps the last key, but " : "") +
                       explain_lack_of_key(around_, owner);
  } else if (is_leaving) {
    statement.reason = explain_staying(around_, kept.peer, far_end, kept.old_key_hash.has_value());
  } else {
    statement.reason = warn_about_keyed(*owner);
  }
}

std::string Tunnel::warn_about_keyed(const PeerView& owner) {
  if (overwrites_.is_frequent(around_.now)) return std::string(OverwriteCounter::warning);
  if (is_link_in_tunnel(owner)) return explain_link_in_tunnel(around_);
  if (!around_.record_error.empty()) return around_.record_error;
  return explain_far_end(around_, owner, key_);
}

const Secret* Tunnel::choose_key(const PeerView* owner, const WgPeer* wg, Plan& plan) {
  const Time now = around_.now;
  std::optional<Record::Hold>& recorded = record()->hold;
  const auto set_hold = [&](const std::optional<Record::Hold>& hold) {
    if (std::exchange(recorded, hold) != hold) plan.record_changed = true;
  };
  if (const Secret* current = around_.usable_key(owner)) {
    if (around_.hold > Duration()) {
      last_key_ = {copy_of(*current), owner->key.value().expires + around_.hold, owner->pair};
    }
    set_hold(std::nullopt);
    return current;
  }

  if (!last_key_ && recorded && wg != nullptr && hash_of(wg->preshared_key) == recorded->key_hash) {
    last_key_ = {copy_of(wg->preshared_key), recorded->until};
  }
  if (last_key_) {
    // The daemon drops a key before it expires if the peer has rebooted.
    last_key_->held_until = std::min(last_key_->held_until, now + around_.hold);
    if (owner != nullptr && !last_key_->pair) last_key_->pair = owner->pair;
    const bool is_revoked = owner != nullptr && last_key_->pair != owner->pair;
    if (is_revoked || now >= last_key_->held_until) last_key_.reset();
  }
  set_hold(last_key_
               ? std::optional(Record::Hold{last_key_->held_until, hash_of(last_key_->secret)})
               : std::nullopt);
  return last_key_ ? &last_key_->secret : nullptr;
}

void Tunnel::install(const Secret* key, const WgPeer& wg, Plan& plan) {
  const Secret& in_place = wg.preshared_key;
  const bool is_right = key != nullptr ? in_place == *key : is_closing_key(in_place);
  const bool is_first_sight = installed_.empty();
  const bool is_foreign = !is_right && in_place != installed_;
  if (is_foreign && !is_first_sight) overwrites_.count(around_.now);

  // A reload of the interface puts the static key back, but leaves a session that was made before.
  const bool may_have_static_session = is_foreign && !is_closing_key(in_place) &&
                                       (is_first_sight || record()->is_static_key(in_place)) &&
                                       wg.last_handshake != trusted_handshake_;
  // A handshake's time has whole seconds, so it names one handshake only once its second is over.
  if (!is_foreign && wg.has_had_session() && wg.last_handshake < around_.wall_time) {
    trusted_handshake_ = wg.last_handshake;
  }

  if (is_right) {
    if (installed_ != in_place) installed_ = copy_of(in_place);
    return;
  }
  installed_ = key != nullptr ? copy_of(*key) : make_closing_key();
  plan.change = {key_, copy_of(installed_), may_have_static_session};
}

void Tunnel::keep_cut_off(const WgPeer* wg, Plan& plan) {
  plan.about_owner = {
      Report::STATE_CLOSED,
      fmt::format(R"(its peer was removed; delete {0} from the WireGuard configuration, )"
                  R"(or open it again with "treekey wireguard --interface {1} --release {2}")",
                  key_, around_.interface, record()->peer)};
  if (wg == nullptr) return;
  const bool has_session = wg->has_had_session() && wg->can_end_session();
  if (is_closing_key(wg->preshared_key) && !has_session) return;
  installed_ = make_closing_key();
  plan.change = {key_, copy_of(installed_), true};
}

void Tunnel::say_that_it_has_left(Plan& plan) const {
  const std::string& peer = record()->peer;
  plan.about_owner = {Report::STATE_NONE, "it has its old key back",
                      describe_end(WireEnd::STAGE_LEFT)};
  if (record()->phase != Phase::released) return;
  plan.about_owner->state = Report::STATE_WAITING;
  plan.about_owner->reason = fmt::format(
      R"(it was released, and has its old key; to key it again, run "treekey peer set {0} )"
      R"(--no-wireguard" and then "treekey peer set {0} --wireguard {1}")",
      peer, key_);
}

/// Empty while the interface has no key, or cannot be read.
std::vector<TunnelEnd> Tunnel::describe_end(WireEnd::Stage stage,
                                            WireEnd::Obstacle obstacle) const {
  if (around_.own_key.empty()) return {};
  TunnelEnd end{around_.own_key, key_, stage, obstacle};
  if (stage == WireEnd::STAGE_LEAVING || stage == WireEnd::STAGE_LEFT)
    end.prove_old_key(record()->old_key_hash);
  return {std::move(end)};
}

}  // namespace treekey::wireguard
