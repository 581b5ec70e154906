#include "common/protocol/hello.hpp"

#include <algorithm>

#include "common/protocol/framing.hpp"

namespace treekey {
namespace {

// These three capabilities arrived in one release, so they share the flag Hello.seeds. A new
// capability gets a field of its own in Hello.
void encode_capabilities(const Capabilities& offered, v1::Hello& hello) {
  hello.set_seeds(offered.seeded_inputs && offered.busy_keepalives && offered.leader_paces);
}

Capabilities decode_capabilities(const v1::Hello& hello) {
  return {.seeded_inputs = hello.seeds(),
          .busy_keepalives = hello.seeds(),
          .leader_paces = hello.seeds()};
}

Settings decode_settings(const v1::MachineSettings& machine) {
  if (machine.rule() == v1::RULE_UNSPECIFIED || !v1::Rule_IsValid(machine.rule())) {
    throw ProtocolError("the machine settings differ: the peer's rule is unknown here");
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
    throw ProtocolError("the machine settings differ: {}give both hosts the same [machine]",
                        differences);
  }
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
  return hello;
}

Greeting decode_hello(const v1::Hello& hello) {
  if (hello.version() != protocol_version) {
    throw ProtocolError(
        "the peer speaks protocol version {} and this host version {}; upgrade the older one",
        hello.version(), protocol_version);
  }
  Greeting greeting{.settings = decode_settings(hello.machine()),
                    .rotate = from_milliseconds(hello.rotate_ms()),
                    .keep = from_milliseconds(hello.keep_ms()),
                    .has_psk = hello.has_psk(),
                    .sequence = hello.sequence(),
                    .capabilities = decode_capabilities(hello),
                    .instance_id = hello.run()};
  if (hello.keepalive_ms() != 0) greeting.keepalive = from_milliseconds(hello.keepalive_ms());
  if (greeting.rotate < shortest_rotate || greeting.keep < shortest_keep ||
      greeting.keepalive.value_or(default_keepalive) < shortest_keepalive ||
      hello.store_id().size() != greeting.store_id.size() || greeting.sequence > largest_sequence) {
    throw ProtocolError(
        "malformed message: Hello has a bad rotate, keep, keepalive, store ID or sequence");
  }
  std::ranges::copy(as_bytes(hello.store_id()), greeting.store_id.begin());
  return greeting;
}

bool has_right_proof(const v1::Hello& hello, const LinkKeys& keys, Role own_role) {
  return equal_in_constant_time(keys.proof(opposite(own_role)), as_bytes(hello.proof()));
}

Greeting accept_hello(const v1::Hello& hello, const Greeting& own, const LinkKeys& keys,
                      Role own_role) {
  const Greeting theirs = decode_hello(hello);
  if (own.has_psk != theirs.has_psk) {
    throw ProtocolError("{} has a PSK and {} has none; set psk_file on both hosts or on neither",
                        own.has_psk ? "this host" : "the peer",
                        own.has_psk ? "the peer" : "this host");
  }
  if (!has_right_proof(hello, keys, own_role)) {
    if (!own.has_psk) throw ProtocolError("malformed message: the proof in Hello is wrong");
    throw ProtocolError("the PSKs differ; copy the same PSK file to both hosts");
  }
  compare_settings(own.settings, theirs.settings);
  return theirs;
}

}  // namespace treekey
