#include "common/protocol/hello.hpp"

#include <algorithm>

namespace treekey {
namespace {

// The first three capabilities arrived in one release, so they share the flag Hello.seeds. A new
// capability gets a field of its own in Hello.
void encode_capabilities(const Capabilities& offered, v1::Hello& hello) {
  hello.set_seeds(offered.seeded_inputs && offered.busy_keepalives && offered.leader_paces);
  hello.set_changes(offered.changes);
  hello.set_notes(offered.notes);
}

Capabilities decode_capabilities(const v1::Hello& hello) {
  return {.seeded_inputs = hello.seeds(),
          .busy_keepalives = hello.seeds(),
          .leader_paces = hello.seeds(),
          .changes = hello.changes(),
          .notes = hello.notes()};
}

Settings decode_settings(const v1::MachineSettings& machine) {
  if (machine.rule() == v1::RULE_UNSPECIFIED || !v1::Rule_IsValid(machine.rule())) {
    throw SettingsMismatch("the machine settings differ: the peer's rule is unknown here");
  }
  try {
    return {machine.k(), machine.l(), machine.m(), machine.n(), static_cast<Rule>(machine.rule())};
  } catch (const Error& error) {
    throw ProtocolError("malformed message: in the peer's machine settings, {}", error.what());
  }
}

void compare_settings(const Settings& own, const Settings& theirs) {
  std::string differences;
  const auto compare = [&](std::string_view name, const auto& here, const auto& there) {
    if (here == there) return;
    differences += fmt::format("{} is {} here and {} on the peer; ", name, here, there);
  };
  compare("k", own.k(), theirs.k());
  compare("l", own.l(), theirs.l());
  compare("m", own.m(), theirs.m());
  compare("n", own.n(), theirs.n());
  compare("rule", to_string(own.rule()), to_string(theirs.rule()));
  if (!differences.empty()) {
    throw SettingsMismatch("the machine settings differ: {}give both hosts the same [machine]",
                           differences);
  }
}

bool is_partners_proof(const std::string& field, const LinkKeys& keys, Role own_role) {
  return !field.empty() && equal_in_constant_time(keys.proof(opposite(own_role)), as_bytes(field));
}

void check_psk(const Greeting& own, const Greeting& theirs, bool proved) {
  const bool changing = own.next_proof || theirs.next_proof;
  if (own.has_psk != theirs.has_psk && !(proved && changing)) {
    throw PskMismatch("{} has a PSK and {} has none; set psk_file on both hosts or on neither; {}",
                      own.has_psk ? "this host" : "the peer",
                      own.has_psk ? "the peer" : "this host", restored_backup_advice);
  }
  if (proved) return;
  if (!own.has_psk) throw ProtocolError("malformed message: the proof in Hello is wrong");
  throw PskMismatch(R"(the PSKs differ; give both hosts the same PSK with "treekey peer set NAME )"
                    R"(--psk-file FILE", or {}; {})",
                    pair_anew_advice, restored_backup_advice);
}

}  // namespace

v1::Hello encode_hello(const Greeting& own, const LinkKeys& keys, Role own_role) {
  v1::Hello hello;
  hello.set_version(protocol_version);
  v1::MachineSettings& machine = *hello.mutable_machine();
  machine.set_k(static_cast<std::uint32_t>(own.settings.k()));
  machine.set_l(own.settings.l());
  machine.set_m(own.settings.m());
  machine.set_n(static_cast<std::uint32_t>(own.settings.n()));
  machine.set_rule(static_cast<v1::Rule>(own.settings.rule()));
  hello.set_rotate_ms(to_milliseconds(own.rotate));
  hello.set_keep_ms(to_milliseconds(own.keep));
  hello.mutable_store_id()->assign(as_chars(own.store_id));
  hello.set_has_psk(own.has_psk);
  hello.mutable_proof()->assign(as_chars(keys.proof(own_role)));
  hello.set_sequence(own.sequence);
  encode_capabilities(own.capabilities, hello);
  hello.set_keepalive_ms(to_milliseconds(own.keepalive.value_or(Duration())));
  hello.set_run(own.instance_id);
  if (own.next_proof) hello.mutable_next_proof()->assign(as_chars(*own.next_proof));
  hello.set_holds_next_key(own.holds_next_key);
  return hello;
}

Greeting decode_hello(const v1::Hello& hello) {
  if (hello.version() != protocol_version) {
    throw SettingsMismatch(
        "the peer speaks protocol version {} and this host version {}; upgrade the older one",
        hello.version(), protocol_version);
  }
  Greeting greeting{.settings = decode_settings(hello.machine()),
                    .rotate = from_milliseconds(hello.rotate_ms()),
                    .keep = from_milliseconds(hello.keep_ms()),
                    .has_psk = hello.has_psk(),
                    .sequence = hello.sequence(),
                    .capabilities = decode_capabilities(hello),
                    .instance_id = hello.run(),
                    .holds_next_key = hello.holds_next_key()};
  if (hello.keepalive_ms() != 0) greeting.keepalive = from_milliseconds(hello.keepalive_ms());
  if (greeting.rotate < shortest_rotate || greeting.keep < shortest_keep ||
      greeting.keepalive.value_or(default_keepalive) < shortest_keepalive ||
      hello.store_id().size() != greeting.store_id.size() || greeting.sequence > largest_sequence) {
    throw ProtocolError(
        "malformed message: Hello has a bad rotate, keep, keepalive, store ID or sequence");
  }
  std::ranges::copy(as_bytes(hello.store_id()), greeting.store_id.begin());
  if (hello.next_proof().empty()) return greeting;
  if (hello.next_proof().size() != sizeof(Digest)) {
    throw ProtocolError("malformed message: next_proof in Hello has a wrong size");
  }
  std::ranges::copy(as_bytes(hello.next_proof()), greeting.next_proof.emplace().begin());
  return greeting;
}

bool has_right_proof(const v1::Hello& hello, const LinkKeys& keys, Role own_role) {
  return is_partners_proof(hello.proof(), keys, own_role) ||
         is_partners_proof(hello.next_proof(), keys, own_role);
}

// Where each host's next PSK is the other's present PSK, the leader's next PSK wins.
bool chooses_next_psk(const v1::Hello& hello, const LinkKeys& present, const LinkKeys& next,
                      Role own_role) {
  if (own_role == Role::follower && is_partners_proof(hello.next_proof(), present, own_role)) {
    return false;
  }
  return has_right_proof(hello, next, own_role);
}

Greeting accept_hello(const v1::Hello& hello, const Greeting& own, const LinkKeys& keys,
                      Role own_role) {
  const Greeting theirs = decode_hello(hello);
  check_psk(own, theirs, has_right_proof(hello, keys, own_role));
  compare_settings(own.settings, theirs.settings);
  return theirs;
}

}  // namespace treekey
