#include "client/wireguard/tunnel.hpp"

#include <fmt/format.h>

namespace treekey::wireguard {
namespace {

using Phase = Record::Phase;
using Report = v1::TunnelReport;

/// wg-quick adds an interface's peers first, and its routes a moment later. Until then, a link that
/// is about to run through the tunnel would seem not to.
constexpr Duration time_for_routes = std::chrono::seconds(1);
constexpr Duration route_check_while_waiting = std::chrono::seconds(5);
/// For a keyed tunnel the route leads only to a warning, and each new link is checked at once.
constexpr Duration route_check_while_keyed = std::chrono::minutes(1);
constexpr Duration time_between_disk_trials = std::chrono::seconds(5);

Secret copy_of(const Secret& key) { return Secret(key.bytes()); }

}  // namespace

Tunnel::Plan Tunnel::decide(const Facts& facts) {
  Plan plan;
  const bool is_new_interface =
      std::exchange(interface_index_, around_.interface_index) != around_.interface_index;
  if (is_new_interface || (facts.wg == nullptr && !around_.is_interface_unreadable())) {
    present_since_.reset();
    installed_ = Secret();
    trusted_handshake_.reset();
  }
  if (facts.wg != nullptr && !present_since_) present_since_ = around_.now;
  follow_configuration(facts, plan);

  const PeerView* owner = facts.owner;
  if (facts.candidate != nullptr && facts.wg != nullptr) {
    const bool is_settled =
        record() != nullptr && (record()->phase == Phase::released ||
                                (record()->phase == Phase::keyed && owner == facts.candidate));
    if (!is_settled && try_to_key(*facts.candidate, *facts.wg, plan)) owner = facts.candidate;
  }

  if (record() == nullptr) return plan;
  switch (record()->phase) {
    case Phase::keyed:
      keep_keyed(owner, facts.wg, plan);
      break;
    case Phase::removed:
      keep_closed(facts.wg, plan);
      break;
    case Phase::released:
    case Phase::left:
      if (!plan.about_candidate || owner != facts.candidate) say_that_it_has_left(plan);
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
  if (phase == Phase::keyed && facts.owner_was_removed) {
    phase = Phase::removed;
    record()->hold.reset();
    plan.record_changed = true;
  }
  if (phase != Phase::keyed) last_key_.reset();
  if (record()->is_ours()) return;

  // A release lasts until wireguard_key has been taken out, alone or with the whole peer.
  const PeerView* candidate = facts.candidate;
  const bool release_is_over = candidate != nullptr
                                   ? candidate->wireguard_key_changed || facts.owner_was_removed
                                   : facts.owner != nullptr;
  if (candidate == nullptr && facts.owner_was_removed) {
    records_.erase(key_);
    plan.record_changed = true;
  } else if (phase == Phase::released && release_is_over) {
    phase = Phase::left;
    plan.record_changed = true;
  }
}

// Becoming keyed

// A note stays with the daemons even if its service hangs. So this end acts only on a note which
// shows that the other end has read ours.
bool Tunnel::try_to_key(const PeerView& peer, const WgPeer& wg, Plan& plan) {
  if (peer.key) {
    const Digest latest = hash_of(peer.key->secret);
    if (latest != recent_keys_.back()) recent_keys_ = {recent_keys_.back(), latest};
  }
  const Secret& found = wg.preshared_key;
  const bool is_ours = record() != nullptr && record()->is_ours();
  const TunnelEnd* far_end = find_far_end(around_, peer, key_);
  const WireEnd::Obstacle obstacle = find_obstacle(peer, far_end);
  const bool agrees = obstacle == WireEnd::OBSTACLE_NONE && is_willing(far_end);
  if (!agrees || far_end->stage == WireEnd::STAGE_WAITING) {
    const bool is_closed = is_ours && record()->phase == Phase::removed;
    Statement& statement = plan.about_candidate.emplace(
        Statement{is_closed ? Report::STATE_CLOSED : Report::STATE_WAITING,
                  explain_waiting(around_, peer, obstacle),
                  describe_end(agrees ? WireEnd::STAGE_AGREED : WireEnd::STAGE_WAITING, obstacle)});
    // The other end has keyed the tunnel alone. If this end still has the old key, it can go back.
    if (far_end != nullptr && far_end->stage == WireEnd::STAGE_LEAVING && !is_ours &&
        !is_from_treekey(found)) {
      statement.ends.at(0).prove_old_key(hash_of(found));
    }
    return false;
  }

  if (!is_ours) {
    const bool is_static = !is_from_treekey(found);
    records_[key_] = {
        .old_key = copy_of(found), .old_key_hash = hash_of(found), .old_key_is_static = is_static};
    installed_ = copy_of(found);  // so the live session goes on, until its next handshake
  }
  record()->peer = peer.name;
  record()->phase = Phase::keyed;
  plan.record_changed = true;
  return true;
}

WireEnd::Obstacle Tunnel::find_obstacle(const PeerView& peer, const TunnelEnd* far_end) {
  if (around_.usable_key(&peer) == nullptr) return WireEnd::OBSTACLE_NO_KEY;
  const bool is_imminent = is_willing(far_end);
  if (is_link_in_tunnel(
          peer, is_imminent && !flow_is_in_tunnel_ ? Duration() : route_check_while_waiting)) {
    return WireEnd::OBSTACLE_LINK_IN_TUNNEL;
  }
  if (around_.now < present_since_.value() + time_for_routes) return WireEnd::OBSTACLE_STARTING;
  // Once the other end has keyed the tunnel, waiting for the disk would only keep it broken.
  if (is_imminent && far_end->stage == WireEnd::STAGE_KEYED) return WireEnd::OBSTACLE_NONE;
  if (is_imminent && around_.now >= next_disk_trial_) {
    next_disk_trial_ = around_.now + time_between_disk_trials;
    around_.try_disk();
  }
  return around_.record_error.empty() ? WireEnd::OBSTACLE_NONE : WireEnd::OBSTACLE_CANNOT_RECORD;
}

bool Tunnel::is_link_in_tunnel(const PeerView& peer, Duration max_age) {
  if (!peer.link) return false;
  if (peer.link->flow != checked_flow_ || around_.now - flow_checked_at_ > max_age) {
    checked_flow_ = peer.link->flow;
    flow_checked_at_ = around_.now;
    flow_is_in_tunnel_ = around_.runs_through_interface(checked_flow_);
  }
  return flow_is_in_tunnel_;
}

bool Tunnel::is_from_treekey(const Secret& key) const {
  const Digest hash = hash_of(key);
  const bool was_released =
      record() != nullptr && !record()->old_key_is_static && record()->old_key_hash == hash;
  return was_released || is_closing_key(key) || std::ranges::count(recent_keys_, hash) > 0;
}

// Once keyed

void Tunnel::keep_keyed(const PeerView* owner, const WgPeer* wg, Plan& plan) {
  const Record& kept = *record();
  const bool is_leaving = owner != nullptr && owner->wireguard_key != key_;
  const TunnelEnd* far_end = owner != nullptr ? find_far_end(around_, *owner, key_) : nullptr;
  Statement& statement = plan.about_owner.emplace();
  const bool in_tunnel =
      owner != nullptr && wg != nullptr && is_link_in_tunnel(*owner, route_check_while_keyed);
  statement.ends =
      describe_end(is_leaving ? WireEnd::STAGE_LEAVING : WireEnd::STAGE_KEYED,
                   in_tunnel ? WireEnd::OBSTACLE_LINK_IN_TUNNEL : WireEnd::OBSTACLE_NONE);

  if (is_leaving && kept.old_key_is_static && far_end != nullptr &&
      far_end->proves_old_key(kept.old_key_hash) && !around_.is_interface_unreadable()) {
    if (wg != nullptr) plan.change = {key_, copy_of(kept.old_key)};
    installed_ = copy_of(kept.old_key);
    plan.leaves = true;
    say_that_it_has_left(plan);
    return;
  }

  const Secret* key = choose_key(owner, wg, plan);
  if (wg == nullptr) {
    statement.state =
        is_leaving && around_.interface_error.empty() ? Report::STATE_NONE : Report::STATE_CLOSED;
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
    statement.reason = explain_staying(around_, kept.peer, far_end, kept.old_key_is_static);
  } else {
    statement.reason = warn_about_keyed(*owner);
  }
}

std::string Tunnel::warn_about_keyed(const PeerView& owner) {
  if (overwrites_.is_frequent(around_.now)) return std::string(OverwriteCounter::warning);
  if (is_link_in_tunnel(owner, route_check_while_keyed)) return explain_link_in_tunnel(around_);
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
  // wg gives the time in whole seconds, so within the same second another handshake could follow
  // unnoticed.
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

void Tunnel::keep_closed(const WgPeer* wg, Plan& plan) {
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

/// Empty while there is no interface, or it has no key.
std::vector<TunnelEnd> Tunnel::describe_end(WireEnd::Stage stage,
                                            WireEnd::Obstacle obstacle) const {
  if (around_.own_key.empty()) return {};
  TunnelEnd end{around_.own_key, key_, stage, obstacle};
  const bool goes_back = stage == WireEnd::STAGE_LEAVING || stage == WireEnd::STAGE_LEFT;
  if (goes_back && record()->old_key_is_static) end.prove_old_key(record()->old_key_hash);
  return {std::move(end)};
}

}  // namespace treekey::wireguard
