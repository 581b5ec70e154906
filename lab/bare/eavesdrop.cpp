#include "lab/bare/eavesdrop.hpp"

#include <algorithm>
#include <cassert>

#include "common/protocol/framing.hpp"
#include "common/protocol/hello.hpp"
#include "common/tpm/equalization.hpp"
#include "lab/bare/exchange.hpp"
#include "lab/runs.hpp"

namespace treekey::lab {
namespace {

/// What a wiretap has of one agreement, up to the weights that were tagged last.
struct Transcript {
  struct Batch {
    std::string inputs, leader_outputs, follower_outputs;
  };

  Greeting leader;
  std::uint64_t agreement = 0;
  std::size_t steps = 0;  // in each batch
  std::vector<Batch> batches;
  std::string tag;
};

void check(const Transcript& transcript) {
  if (transcript.steps < 1 || transcript.steps > Settings::max_batch ||
      transcript.tag.size() != sizeof(Tag)) {
    throw ProtocolError("its batch size or tag is malformed");
  }
  InputBatch inputs(transcript.leader.settings, transcript.steps);
  for (const Transcript::Batch& batch : transcript.batches) {
    if (!inputs.unpack(as_bytes(batch.inputs)) ||
        batch.leader_outputs.size() != outputs_size(transcript.steps) ||
        batch.follower_outputs.size() != outputs_size(transcript.steps)) {
      throw ProtocolError("a batch is malformed");
    }
  }
}

Transcript read_frames(ByteView rest) {
  FrameReader reader;
  v1::PeerMessage message;
  const auto next = [&]() -> const v1::PeerMessage& {
    if (!reader.read(rest, message)) throw ProtocolError("it ends before the agreement does");
    return message;
  };
  const auto expect = [](bool in_order) {
    if (!in_order) throw ProtocolError("its messages are out of order");
  };
  expect(next().has_hello());
  Transcript transcript{.leader = decode_hello(message.hello())};
  expect(next().has_hello());
  auto& batches = transcript.batches;
  while (next().has_inputs()) {
    const v1::Inputs inputs = std::move(*message.mutable_inputs());  // next() overwrites it
    if (batches.empty()) {
      transcript.agreement = inputs.agreement();
      transcript.steps = inputs.batch();
    } else {
      batches.back().leader_outputs = inputs.previous_outputs();
    }
    expect(next().has_outputs());
    const v1::Outputs& outputs = message.outputs();
    batches.push_back({inputs.first_inputs(), inputs.first_outputs(), outputs.first_outputs()});
    batches.push_back({inputs.second_inputs(), {}, outputs.second_outputs()});
    transcript.tag = outputs.tag();
  }
  expect(message.has_confirm() && !batches.empty());
  batches.pop_back();  // sent ahead, and never learnt
  check(transcript);
  return transcript;
}

Transcript read_transcript(ByteView file) {
  assert(is_transcript(file));
  try {
    return read_frames(file.subspan(transcript_magic.size()));
  } catch (const ProtocolError& error) {
    reject("the transcript is damaged: {}; record it again", error.what());
  }
}

/// The secret, or an empty one.
Secret replay(const Transcript& transcript, Listener& listener) {
  const Settings& settings = transcript.leader.settings;
  InputBatch inputs(settings, transcript.steps);
  for (const Transcript::Batch& batch : transcript.batches) {
    if (!inputs.unpack(as_bytes(batch.inputs))) return {};
    listener.observe({inputs, as_bytes(batch.leader_outputs), as_bytes(batch.follower_outputs)});
  }
  const LinkKeys keys(transcript.leader.store_id, {});
  const WeightView weights = listener.find([&](WeightView guess) {
    const Tag tag =
        keys.tag(Role::follower, transcript.agreement, transcript.batches.size(), guess);
    return as_chars(tag) == transcript.tag;
  });
  return weights.empty() ? Secret() : equalized_secret(weights, settings.l());
}

}  // namespace

bool is_transcript(ByteView file) { return as_chars(file).starts_with(transcript_magic); }

Recovery eavesdrop(ByteView file, std::vector<Attack> attacks, Effort most, std::uint64_t seed,
                   unsigned threads) {
  std::uint64_t attempt = 0;
  const Transcript transcript = read_transcript(file);
  const Settings& settings = transcript.leader.settings;
  if (attacks.empty()) {
    attacks = {Attack::geometric, Attack::majority, Attack::genetic};
    if (memory_needed(settings, Attack::bayes, most.machines) <= most_memory) {
      attacks.push_back(Attack::bayes);
    }
  }
  for (std::size_t machines = 0; machines < most.machines; attempt += attacks.size()) {
    machines = std::min(std::max<std::size_t>(16, 4 * machines), most.machines);
    for (const Attack attack : attacks) check_memory(settings, attack, machines);
    std::vector<Secret> secrets(attacks.size());
    const std::string label = fmt::format("attacks with {} machines", machines);
    in_parallel(label, attacks.size(), threads, [&](std::size_t i) {
      SeededRandom random = listener_random(seed, attempt + i);
      secrets[i] =
          replay(transcript, *make_listener(settings, attacks[i], {machines, most.passes}, random));
    });
    for (std::size_t i = 0; i < attacks.size(); ++i) {
      if (!secrets[i].empty()) return {std::move(secrets[i]), attacks[i], machines};
    }
  }
  fail(ErrorCode::failed,
       "no attack with up to {} machines recovered the secret; raise --machines or change --seed",
       most.machines);
}

}  // namespace treekey::lab
