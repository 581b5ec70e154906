#include "tests/sim/join.hpp"

#include "common/config/state_format.hpp"
#include "common/config/token.hpp"
#include "common/protocol/framing.hpp"
#include "common/util/text.hpp"

namespace treekey::testing {

Join::Join(std::uint64_t seed, bool with_rival) : world(seed) {
  if (with_rival) world.add_third_host(joiner);
  prepare(inviter);
  invite();
  for (int host = joiner; host <= (with_rival ? rival : joiner); ++host) {
    prepare(host);
    give_token_to(host);
  }
  world.after_frame = [this](int /*host*/) { at_each_step(); };
  world.observer = [this] { at_each_step(); };
}

void Join::prepare(int host) {
  Node& node = world.node(host);
  node.credentials.make_next_identity(world.random());
  node.credentials.switch_identity();
  node.credentials.peer_key = {};
  node.state.after_change = [this] { check_disks(); };
  node.on_send = [this, host, send = node.on_send](LinkId link, ByteView bytes) {
    check_sent(host, link, bytes);
    send(link, bytes);
  };
}

void Join::invite() {
  Node& node = world.node(inviter);
  Secret secret(Token::secret_size);
  world.random().fill_secret(secret.writable());
  const InvitationKeys& keys = token_.emplace(secret.bytes(), node.credentials.own_key);
  temporary_keys_.insert(keys.identity->public_key());
  const WallTime expires =
      node.wall_time() + std::chrono::floor<std::chrono::seconds>(token_lifetime);
  write_state(inviter, PairState::of_inviter(keys, node.credentials.own_key, expires));
}

void Join::give_token_to(int host) {
  write_state(host, PairState::of_joiner(token_.value(), world.node(inviter).credentials.own_key));
}

void Join::write_state(int host, const PairState& state) {
  Node& node = world.node(host);
  node.credentials.invitation = state.invitation;
  node.state.files["peer"] = view(format_state(state));
  if (node.running()) node.reload();
}

void Join::start_all() {
  for (int host = inviter; host <= (world.has_clone() ? rival : joiner); ++host) world.start(host);
}

void Join::inflict(JoinFault fault, int host, Duration lasts) {
  Node& node = world.node(host);
  switch (fault) {
    case JoinFault::reboot:
      node.boot_id += " and another";
      [[fallthrough]];
    case JoinFault::kill:
    case JoinFault::silent_kill:
      if (!node.running()) return;
      world.kill(host, fault == JoinFault::kill);
      return world.after(lasts, [this, host] { world.start(host); });
    case JoinFault::full_disk:
    case JoinFault::uncertain_disk:
      node.state.condition = fault == JoinFault::full_disk ? StateDisk::Condition::full
                                                           : StateDisk::Condition::uncertain;
      return world.after(lasts, [&node] { node.state.condition = StateDisk::Condition::sound; });
    case JoinFault::cut:
    case JoinFault::silent_cut:
      return world.cut(fault == JoinFault::cut);
  }
}

bool Join::has_finished(int host) {
  Node& first = world.node(inviter);
  Node& second = world.node(host);
  for (Node* node : {&first, &second}) {
    if (!node->running() || node->state.files.at("peer").find("temporary") != std::string::npos) {
      return false;
    }
  }
  const v1::PeerReport ours = first.report();
  const v1::PeerReport theirs = second.report();
  if (ours.state() != "up" || theirs.state() != "up" || ours.key_id() != theirs.key_id()) {
    return false;
  }
  require(ours.post_quantum() && theirs.post_quantum(), "the link is post-quantum");
  require(ours.public_key() == as_chars(second.credentials.own_key.bytes) &&
              theirs.public_key() == as_chars(first.credentials.own_key.bytes),
          "each host has the other's real key");
  require(ours.psk_id() == theirs.psk_id() && ours.psk_id() != short_id(token_.value().psk),
          "the PSK is common, and is not the token's");
  require(first.call(get_request()).keys(0).key() == second.call(get_request()).keys(0).key(),
          "both hosts serve the same key");
  return true;
}

bool Join::is_refused(int host) {
  return world.node(host).running() && world.node(host).report().join_refused();
}

void Join::check_sent(int host, LinkId link, ByteView bytes) {
  const bool is_joining_link = temporary_keys_.contains(world.presented_key(link, joiner));
  FrameReader reader;
  for (v1::PeerMessage message; is_joining_link && reader.read(bytes, message);) {
    require(message.has_hello() ||
                (host == inviter ? message.has_announce_answer() : message.has_announce()),
            "a joining link carries nothing towards a key");
  }
}

// Whichever host crashed now, this is what it would start from.
void Join::check_disks() {
  const PairState invited = world.node(inviter).state_on_disk();
  for (int host = joiner; host <= (world.has_clone() ? rival : joiner); ++host) {
    const PairState joining = world.node(host).state_on_disk();
    if (!joining.psk.in_use.exists() || joining.invitation != invited.invitation) continue;
    require(invited.psk.in_use == joining.psk.in_use &&
                invited.key.accepts(world.node(host).credentials.own_key),
            "the inviter holds the key and the PSK of a joiner that has stored its PSK");
  }
}

void Join::require(bool holds, std::string_view invariant) {
  if (!holds && violation.empty()) violation = invariant;
}

}  // namespace treekey::testing
