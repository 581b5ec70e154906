#include "client/wireguard/conditions.hpp"

#include <fmt/format.h>

#include <algorithm>

namespace treekey::wireguard {
namespace {

/// The peer has left notes, and none is about this tunnel.
std::string explain_wrong_keys(const Surroundings& around, const PeerView& peer) {
  const std::vector<TunnelEnd>& ends = peer.link.value().ends;
  const auto named = std::ranges::find(ends, peer.wireguard_key, &TunnelEnd::sender_key);
  if (named == ends.end()) {
    return fmt::format(
        R"(wireguard_key is {0}, but {1} says that its interface has the key {2}; correct it with )"
        R"("treekey peer set {1} --wireguard ADDRESS_OR_KEY")",
        peer.wireguard_key, peer.name, ends.front().sender_key);
  }
  if (named->receiver_key == around.own_key) {
    return fmt::format(
        "{} has the same two WireGuard keys on several interfaces; give each "
        "interface a key of its own",
        peer.name);
  }
  return fmt::format(
      R"({0} says that it has {1} as this host's wireguard_key, but {2} has the key {3}; on {0}, run "treekey )"
      R"(peer set NAME --wireguard {3}")",
      peer.name, named->receiver_key, around.interface, around.own_key);
}

std::string explain_unwilling(const std::string& peer, const TunnelEnd& far_end) {
  if (far_end.stage == WireEnd::STAGE_LEAVING || far_end.stage == WireEnd::STAGE_LEFT) {
    return fmt::format(
        R"({0} has taken this tunnel out of treekey; to bring it back, run "treekey )"
        R"(status" on {0})",
        peer);
  }
  if (far_end.obstacle == WireEnd::OBSTACLE_LINK_IN_TUNNEL) {
    return fmt::format(
        R"(on {0}, the daemons' link runs through the tunnel; "treekey status" on {0} )"
        "has the remedy",
        peer);
  }
  if (far_end.obstacle == WireEnd::OBSTACLE_NONE ||
      far_end.obstacle == WireEnd::OBSTACLE_STARTING) {
    return fmt::format("the service on {} has not confirmed yet", peer);
  }
  return fmt::format(R"({0} is not ready; "treekey status" on {0} says why)", peer);
}

}  // namespace

const Secret* Surroundings::usable_key(const PeerView* peer) const {
  if (peer == nullptr || !peer->key || !peer->key->post_quantum || now >= peer->key->expires)
    return nullptr;
  return &peer->key->secret;
}

const TunnelEnd* find_far_end(const Surroundings& around, const PeerView& peer,
                              const std::string& key) {
  if (!peer.link) return nullptr;
  const std::vector<TunnelEnd>& ends = peer.link->ends;
  const auto matches = [&](const TunnelEnd& end) {
    return end.sender_key == key && end.receiver_key == around.own_key;
  };
  return std::ranges::count_if(ends, matches) == 1 ? &*std::ranges::find_if(ends, matches)
                                                   : nullptr;
}

bool is_willing(const TunnelEnd* far_end) {
  return far_end != nullptr && far_end->obstacle == WireEnd::OBSTACLE_NONE &&
         (far_end->stage == WireEnd::STAGE_WAITING || far_end->stage == WireEnd::STAGE_AGREED ||
          far_end->stage == WireEnd::STAGE_KEYED);
}

std::string explain_waiting(const Surroundings& around, const PeerView& peer,
                            WireEnd::Obstacle obstacle) {
  if (around.own_key.empty()) return fmt::format("{} has no private key yet", around.interface);
  if (obstacle == WireEnd::OBSTACLE_NO_KEY) return explain_lack_of_key(around, &peer);
  if (obstacle == WireEnd::OBSTACLE_LINK_IN_TUNNEL) return explain_link_in_tunnel(around);
  if (obstacle == WireEnd::OBSTACLE_CANNOT_RECORD) return around.record_error;
  if (!peer.link) return fmt::format("the daemon has no link to {}", peer.name);
  if (!peer.link->passes_notes) {
    return fmt::format(
        "{} runs treekey 0.2 or older, which cannot say whether it is ready; upgrade "
        "it, or use --wg-peer on both hosts",
        peer.name);
  }
  if (peer.link->ends.empty()) {
    return fmt::format(
        R"({0} does not run the service for this tunnel, or has not named the tunnel yet; on {0}, )"
        R"(run "treekey peer set NAME --wireguard {1}" and )"
        R"("systemctl enable --now treekey-wireguard@INTERFACE")",
        peer.name, around.own_key);
  }
  const TunnelEnd* far_end = find_far_end(around, peer, peer.wireguard_key);
  if (far_end == nullptr) return explain_wrong_keys(around, peer);
  if (obstacle == WireEnd::OBSTACLE_STARTING && is_willing(far_end)) {
    return fmt::format("the service has only just seen this peer on {}", around.interface);
  }
  return explain_unwilling(peer.name, *far_end);
}

std::string explain_lack_of_key(const Surroundings& around, const PeerView* peer) {
  if (!around.has_daemon) return "there is no current key, since the daemon does not answer";
  if (peer == nullptr) return "there is no current key, since the daemon has skipped a broken file";
  if (peer->key && !peer->key->post_quantum) {
    return fmt::format(
        R"(the link is not post-quantum; give both hosts OpenSSL 3.5, or one PSK with )"
        R"("treekey peer set {} --next-psk-file FILE")",
        peer->name);
  }
  if (peer->link) return "there is no current key, since the next one is overdue";
  return fmt::format(
      "there is no current key, since the daemon has no link to {}; its TCP port, "
      "7423 by default, must be open outside the tunnel",
      peer->name);
}

std::string explain_link_in_tunnel(const Surroundings& around) {
  return fmt::format(
      "the daemons' link runs through {}, so a reboot would close the tunnel for good; dial an "
      "address outside the tunnel, and under a full tunnel add the \"ip rule\" from "
      "guides/wireguard.md",
      around.interface);
}

std::string explain_far_end(const Surroundings& around, const PeerView& peer,
                            const std::string& key) {
  if (!peer.link) return "";
  const TunnelEnd* far_end = find_far_end(around, peer, key);
  if (far_end == nullptr) {
    return fmt::format(
        R"({0} does not say that it keys this tunnel, so new handshakes may fail; run )"
        R"("treekey status" on {0})",
        peer.name);
  }
  if (far_end->stage == WireEnd::STAGE_LEAVING || far_end->stage == WireEnd::STAGE_LEFT) {
    return fmt::format(
        R"({0} {1}; to follow it, run "treekey peer set {0} --no-wireguard")", peer.name,
        far_end->stage == WireEnd::STAGE_LEFT ? "has restored its old key, so new handshakes fail"
                                              : "wants to go back to the old key");
  }
  const bool is_in_tunnel = far_end->obstacle == WireEnd::OBSTACLE_LINK_IN_TUNNEL;
  if (!is_in_tunnel && far_end->stage != WireEnd::STAGE_WAITING) return "";
  return explain_unwilling(peer.name, *far_end);
}

std::string explain_staying(const Surroundings& around, const std::string& peer,
                            const TunnelEnd* far_end, bool has_old_key) {
  const bool both_leave = far_end != nullptr && (far_end->stage == WireEnd::STAGE_LEAVING ||
                                                 far_end->stage == WireEnd::STAGE_LEFT);
  if (has_old_key && !both_leave) {
    return fmt::format(
        R"(it stays keyed until {0} leaves too; on {0}, run "treekey peer set NAME )"
        R"(--no-wireguard", or if it has its old key already, run "treekey wireguard )"
        R"(--interface {1} --release {0}" here)",
        peer, around.interface);
  }
  const bool both_have_old_key = has_old_key && !far_end->old_key_proof.empty();
  return fmt::format(
      R"(it stays keyed, since {0}; give both ends one PresharedKey in their WireGuard files, run )"
      R"("treekey wireguard --interface {1} --release {2}" and its like there, and reload WireGuard)",
      both_have_old_key ? "the two ends had different preshared keys before"
                        : "an end was taken over from --wg-peer, and has no old key to go back to",
      around.interface, peer);
}

}  // namespace treekey::wireguard
