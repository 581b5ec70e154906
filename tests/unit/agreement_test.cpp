#include <gtest/gtest.h>

#include <algorithm>
#include <list>
#include <set>

#include "common/protocol/agreement.hpp"
#include "common/protocol/hello.hpp"
#include "tests/support/exchange.hpp"
#include "tests/support/expect.hpp"

namespace treekey {
namespace {

using testing::Exchange;
using Message = v1::PeerMessage;

class Agreeing : public ::testing::Test {
 protected:
  Exchange::Result run(const Settings& settings = {}, std::size_t batch = 32) {
    return exchange.run({settings, keys, random}, {settings, keys, random}, batch);
  }

  /// Applies `damage` to the first message for which it returns true.
  void damage_once(const std::function<bool(Role, Message&)>& damage) {
    exchange.tamper = [damage, done = false](Role sender, Message& message) mutable {
      done = done || damage(sender, message);
    };
  }

  SeededRandom random{5};
  LinkKeys keys{as_bytes("a TLS secret"), {}};
  Exchange exchange;
};

TEST_F(Agreeing, BothSidesEndWithTheSameFreshRoot) {
  std::set<KeyId> ids;
  for (const Settings& settings : {Settings(), Settings(3, 8, 1, 60, Rule::random_walk),
                                   Settings(2, 2, 1, 200, Rule::anti_hebbian),
                                   Settings(1, 20, 10, 150), Settings(3, 4, 2, 1000)}) {
    for (const std::size_t batch : {1, 7, 64, 1024}) {
      if (settings.rule() == Rule::anti_hebbian && batch > 7) continue;  // does not converge
      const Exchange::Result result = run(settings, batch);
      ASSERT_TRUE(result.leader && result.follower) << to_string(settings) << ", batch " << batch;
      EXPECT_EQ(result.leader->secret(), result.follower->secret());
      EXPECT_TRUE(ids.insert(result.leader->id()).second);
    }
  }
}

TEST_F(Agreeing, ARoundTripCarriesTwoBatches) {
  std::uint64_t replies = 0;
  exchange.tamper = [&](Role sender, Message&) { replies += sender == Role::follower ? 1 : 0; };
  const Exchange::Result result = run({}, 128);
  EXPECT_EQ(result.round_trips, replies);
  EXPECT_EQ(result.steps, (2 * (replies - 1) - 1) * 128);
}

TEST_F(Agreeing, TheLargestBatchOfTheLargestMachineFitsAFrame) {
  const AgreementContext context{Settings(16, 63, 63, 4096), keys, random};
  Message first;
  const Agreement leader(context, ~std::uint64_t{0}, {.batch = 1024}, first);
  EXPECT_EQ(first.inputs().batch(), 7U);
  EXPECT_LT(first.ByteSizeLong(), max_frame_size);
}

TEST_F(Agreeing, MachinesThatDoNotConvergeStopAtTheStepLimit) {
  const Settings settings(3, 8, 1, 60, Rule::anti_hebbian);
  const Exchange::Result result = run(settings);
  EXPECT_EQ(result.abort, v1::Abort::REASON_NO_CONVERGENCE);
  EXPECT_FALSE(result.leader || result.follower);
  EXPECT_GE(result.steps, settings.step_limit());
  EXPECT_LT(result.steps, settings.step_limit() + 64);
}

TEST_F(Agreeing, AnEmptySecretGivesNoKey) {
  const Exchange::Result result = run(Settings(3, 8, 3, 10));
  EXPECT_EQ(result.abort, v1::Abort::REASON_EMPTY_SECRET);
  EXPECT_FALSE(result.leader || result.follower);
}

TEST_F(Agreeing, SidesWithDifferentLinkKeysNeverSeeEqualTags) {
  const LinkKeys other(as_bytes("another TLS secret"), {});
  const auto result = exchange.run({{}, keys, random}, {{}, other, random}, 256);
  EXPECT_EQ(result.abort, v1::Abort::REASON_NO_CONVERGENCE);
}

TEST_F(Agreeing, DamagedInputsAreNamed) {
  const std::vector<std::pair<std::function<void(v1::Inputs&)>, std::string>> damages{
      {[](v1::Inputs& m) { m.mutable_first_inputs()->back() = '\xd8'; }, "out of range"},
      {[](v1::Inputs& m) { m.mutable_second_inputs()->front() = '\xff'; }, "out of range"},
      {[](v1::Inputs& m) { m.mutable_first_inputs()->pop_back(); }, "malformed"},
      {[](v1::Inputs& m) { m.clear_first_outputs(); }, "malformed"},
      {[](v1::Inputs& m) { m.clear_previous_outputs(); }, "malformed"},
      {[](v1::Inputs& m) { m.set_round(2); }, "out-of-order"},
      {[](v1::Inputs& m) { m.set_agreement(9); }, "out-of-order"}};
  for (const auto& entry : damages) {
    damage_once([&](Role, Message& m) {
      if (m.inputs().round() != 1) return false;
      entry.first(*m.mutable_inputs());
      return true;
    });
    EXPECT_FAILS_WITH(run(), entry.second);
  }
}

class Seeded : public Agreeing {
 protected:
  Exchange::Result run(const Settings& settings = {}, std::size_t batch = 32) {
    exchange.form = InputForm::seed;
    return exchange.run({settings, keys, random, true}, {settings, keys, random, true}, batch);
  }
};

TEST_F(Seeded, BothSidesEndWithTheSameRootFromAFreshSeedAndNoVectors) {
  std::set<std::string> seeds;
  exchange.tamper = [&](Role, Message& m) {
    EXPECT_EQ(m.inputs().first_inputs() + m.inputs().second_inputs(), "");
    EXPECT_TRUE(m.inputs().seed().empty() || seeds.insert(m.inputs().seed()).second);
  };
  for (const Settings& settings : {Settings(), Settings(3, 8, 1, 60, Rule::random_walk),
                                   Settings(1, 20, 10, 150), Settings(3, 4, 2, 1000)}) {
    for (const std::size_t batch : {1, 7, 1024}) {
      const Exchange::Result result = run(settings, batch);
      ASSERT_TRUE(result.leader && result.follower) << to_string(settings) << ", batch " << batch;
      EXPECT_EQ(result.leader->secret(), result.follower->secret());
    }
  }
  EXPECT_EQ(seeds.size(), 12U);
}

// Each agreement looks ahead to those that it expects to be next, which may have moved or ended.
TEST_F(Seeded, AgreementsMayTakeTurnsInAnyOrderAndEndAtAnyTime) {
  struct Sides {
    Message to_follower;
    std::optional<Agreement> leader, follower;
  };
  const AgreementContext context{Settings(), keys, random, true};
  std::list<Sides> running;
  for (std::uint64_t number = 1; number <= 40; ++number) {
    const Plan plan{.batch = 24, .form = number % 4 == 0 ? InputForm::vectors : InputForm::seed};
    Sides& sides = running.emplace_back();
    sides.leader.emplace(Agreement(context, number, plan, sides.to_follower));
    sides.follower.emplace(context, sides.to_follower.inputs());
  }
  int keys_agreed = 0;
  while (!running.empty()) {
    const auto sides = std::next(running.begin(), static_cast<long>(random.below(running.size())));
    Message to_leader;
    sides->follower->receive(sides->to_follower, to_leader);
    if (sides->leader->receive(to_leader, sides->to_follower) == Agreement::Event::finished) {
      EXPECT_EQ(sides->leader->take_root().secret(), sides->follower->take_root().secret());
      ++keys_agreed;
      running.erase(sides);
    } else if (random.below(50) == 0) {
      running.erase(sides);
    }
  }
  EXPECT_GT(keys_agreed, 10);
  EXPECT_LT(keys_agreed, 40);
}

TEST_F(Seeded, ABadSeedIsNamed) {
  using Damage = std::function<void(v1::Inputs&)>;
  const std::vector<std::tuple<std::uint32_t, Damage, std::string>> damages{
      {0, [](v1::Inputs& m) { m.mutable_seed()->pop_back(); }, "a seed of 15 bytes"},
      {0, [](v1::Inputs& m) { m.mutable_seed()->push_back(0); }, "a seed of 17 bytes"},
      {0, [](v1::Inputs& m) { m.clear_seed(); }, "0 bytes of inputs"},
      {0, [](v1::Inputs& m) { m.set_first_inputs("a"); }, "both a seed and vectors"},
      {1, [](v1::Inputs& m) { m.set_second_inputs("a"); }, "both a seed and vectors"},
      {1, [](v1::Inputs& m) { m.set_seed(std::string(16, 'a')); }, "a seed after round 0"}};
  for (const auto& entry : damages) {
    damage_once([&](Role, Message& m) {
      if (!m.has_inputs() || m.inputs().round() != std::get<0>(entry)) return false;
      std::get<1>(entry)(*m.mutable_inputs());
      return true;
    });
    EXPECT_FAILS_WITH(run(), std::get<2>(entry));
  }
}

TEST_F(Seeded, ASeedThatWasNotNegotiatedIsRefused) {
  exchange.form = InputForm::seed;
  EXPECT_FAILS_WITH(exchange.run({{}, keys, random, true}, {{}, keys, random, false}, 32),
                    "not negotiated");
}

TEST_F(Agreeing, ABadStartIsRefused) {
  for (const std::uint32_t batch : {0U, 1025U, ~0U}) {
    damage_once([&](Role, Message& m) { return m.mutable_inputs()->set_batch(batch), true; });
    EXPECT_FAILS_WITH(run(), "a batch of");
  }
  damage_once([](Role, Message& m) { return m.mutable_inputs()->clear_purpose(), true; });
  EXPECT_FAILS_WITH(run(), "purpose");
}

TEST_F(Agreeing, AConfirmationBeforeTheWeightsAreEqualIsRefused) {
  damage_once([](Role sender, Message& m) {
    if (sender == Role::follower) m.mutable_confirm()->set_agreement(1);
    return sender == Role::follower;
  });
  EXPECT_FAILS_WITH(run(), "out-of-order");
}

TEST_F(Agreeing, AWrongConfirmationIsRefusedInBothDirections) {
  for (const Role forger : {Role::leader, Role::follower}) {
    damage_once([&](Role sender, Message& m) {
      if (sender != forger || !m.has_confirm()) return false;
      m.mutable_confirm()->mutable_confirmation()->back() ^= 1;
      return true;
    });
    EXPECT_FAILS_WITH(run(), "confirmation");
  }
}

TEST_F(Agreeing, AReflectedConfirmationIsRefused) {
  Message leaders;
  exchange.tamper = [&](Role sender, Message& m) {
    if (!m.has_confirm()) return;
    if (sender == Role::leader) leaders = m;
    m = leaders;
  };
  EXPECT_FAILS_WITH(run(), "confirmation");
}

TEST_F(Agreeing, HelloNamesWhatDiffers) {
  const Greeting own;
  const auto accept = [&](const v1::Hello& hello) { accept_hello(hello, own, keys, Role::leader); };
  const v1::Hello same = encode_hello(own, keys, Role::follower);
  EXPECT_NO_THROW(accept(same));
  EXPECT_FAILS_WITH(accept(encode_hello(own, keys, Role::leader)), "proof");
  EXPECT_FAILS_WITH(accept(encode_hello({.has_psk = true}, keys, Role::follower)),
                    "the peer has a PSK and this host has none");
  EXPECT_FAILS_WITH(accept(encode_hello({Settings(3, 8, 5, 61)}, keys, Role::follower)),
                    "m is 3 here and 5 on the peer; n is 60 here and 61 on the peer");
  v1::Hello newer = same;
  newer.set_version(2);
  EXPECT_FAILS_WITH(accept(newer), "version 2");
}

TEST(Framing, MessagesSurviveEverySplit) {
  Message message;
  std::string wire;
  for (const std::uint32_t count : {1U, 300U}) {
    message.mutable_demand()->set_count(count);
    append_frame(message, wire);
    append_frame(Message(), wire);
  }
  for (std::size_t piece = 1; piece <= wire.size(); ++piece) {
    FrameReader reader;
    std::vector<std::uint32_t> counts;
    for (std::size_t at = 0; at < wire.size(); at += piece) {
      ByteView input = as_bytes(std::string_view(wire).substr(at, piece));
      while (reader.read(input, message)) counts.push_back(message.demand().count());
    }
    EXPECT_EQ(counts, (std::vector<std::uint32_t>{1, 0, 300, 0})) << piece;
  }
}

TEST(Framing, AMessageKeepsNothingOfTheOneBefore) {
  Message full;
  full.mutable_inputs()->set_batch(8);
  full.mutable_inputs()->set_first_inputs("abc");
  Message sparse;
  sparse.mutable_inputs()->set_round(1);
  Message read;
  for (const Message& sent : {full, sparse, full, Message(), full, full}) {
    std::string wire;
    append_frame(sent, wire);
    ByteView input = as_bytes(wire);
    FrameReader reader;
    ASSERT_TRUE(read_peer_message(reader, input, read));
    EXPECT_EQ(read.SerializeAsString(), sent.SerializeAsString());
  }
}

TEST(Framing, AnOversizedFrameIsRefusedFromItsHeaderAlone) {
  Message message;
  const std::array<std::uint8_t, 4> largest{0, 0x10, 0, 0};
  const std::array<std::uint8_t, 4> over{0, 0x10, 0, 1};
  ByteView input = largest;
  EXPECT_FALSE(FrameReader().read(input, message));
  input = over;
  EXPECT_FAILS_WITH(FrameReader().read(input, message), "over the limit of 1048576");
}

}  // namespace
}  // namespace treekey
