// Long, slow and metered paths, on a virtual clock, at the default machine.

#include <google/protobuf/message_lite.h>
#include <gtest/gtest.h>

#include "common/protocol/framing.hpp"
#include "common/tpm/inputs.hpp"
#include "daemon/engine/link/limits.hpp"
#include "tests/sim/world.hpp"

namespace treekey::testing {
namespace {

using namespace std::chrono_literals;

constexpr std::uint64_t modem = 9600;

class SlowPath : public ::testing::Test {
 protected:
  SlowPath() {
    leader.settings.machine = follower.settings.machine = Settings();
    follower.dials = false;
  }

  void set_path(std::uint64_t bandwidth, Duration round_trip) {
    world.bandwidth = bandwidth;
    world.least_delay = world.most_delay = round_trip / 2;
  }

  /// In seconds; the limit if the condition never holds.
  double time_until(const std::function<bool()>& condition, Duration limit = 300s) {
    const Time start = world.now();
    world.run_until(condition, limit);
    return std::chrono::duration<double>(world.now() - start).count();
  }

  double time_to_first_key() {
    world.start(0);
    world.start(1);
    const ClientId first = leader.ask(get_request("", 1h));
    const ClientId second = follower.ask(get_request("", 1h));
    return time_until([&] { return keys_for(leader, first) + keys_for(follower, second) == 2; });
  }

  double time_to_rotate(Node& node) {
    const ClientId client = node.ask(rotate_request());
    return time_until([&] { return keys_for(node, client) == 1; });
  }

  /// The mean, in seconds, that endless orders on both sides add.
  double delay_to_rotations() {
    constexpr int rotations = 10;
    double total = 0;
    for (int i = 0; i < rotations; ++i) total -= time_to_rotate(world.node(i % 2));
    for (Node* node : {&leader, &follower}) node->ask(new_request(100'000));
    for (int i = 0; i < rotations; ++i) {
      world.run_for(5s);
      total += time_to_rotate(world.node(i % 2));
    }
    return total / rotations;
  }

  /// So far.
  std::size_t keys_for(Node& node, ClientId client) {
    std::size_t& count = keys_[{&node, client}];
    for (const v1::Reply& reply : node.take_replies(client)) count += reply.keys_size();
    return count;
  }

  std::uint64_t bytes() { return leader.report().bytes_sent() + follower.report().bytes_sent(); }
  std::string errors() { return leader.report().last_error() + follower.report().last_error(); }

  World world{1};
  Node& leader = world.node(0);
  Node& follower = world.node(1);

 private:
  std::map<std::pair<Node*, ClientId>, std::size_t> keys_;
};

TEST_F(SlowPath, AModemGetsItsFirstKeyInTenSecondsWhateverThePools) {
  set_path(modem, 200ms);
  leader.pool = follower.pool = 100;
  EXPECT_LT(time_to_first_key(), 10);
  EXPECT_EQ(leader.report().inputs(), "seed");
  EXPECT_LT(time_until([&] { return leader.report().pool() + follower.report().pool() == 200; }),
            110);
  EXPECT_EQ(errors(), "");
}

TEST_F(SlowPath, APoolDoesNotDelayTheFirstKey) {
  set_path(512'000, 50ms);
  leader.pool = follower.pool = 100;
  EXPECT_LT(time_to_first_key(), 2);
  EXPECT_EQ(leader.report().agreements(), 1U);
}

struct Load {
  std::uint64_t bandwidth;
  std::uint32_t keys;
  double rate;
  int asker;
};

class Loaded : public SlowPath, public ::testing::WithParamInterface<Load> {};

INSTANTIATE_TEST_SUITE_P(Bulk, Loaded,
                         ::testing::Values(Load{1'000'000, 1000, 150, 0},
                                           Load{1'000'000, 1000, 150, 1},
                                           Load{10'000'000, 5000, 700, 0},
                                           Load{10'000'000, 5000, 700, 1}));

TEST_P(Loaded, KeysComeEarlyAndAtThePathsRateAndEitherSideCanRotateMeanwhile) {
  set_path(GetParam().bandwidth, 50ms);
  time_to_first_key();
  Node& asker = world.node(GetParam().asker);
  const std::uint64_t before = bytes();
  const ClientId client = asker.ask(new_request(GetParam().keys));
  const auto until_keys = [&](std::size_t count) {
    return time_until([&] { return keys_for(asker, client) >= count; });
  };
  double took = until_keys(1);
  EXPECT_LT(took, 1.5);
  for (const int side : {0, 1}) {
    took += until_keys(GetParam().keys * (side + 1) / 3);
    const double rotation = time_to_rotate(world.node(side));
    EXPECT_LT(rotation, 2);
    took += rotation;
  }
  took += until_keys(GetParam().keys);
  EXPECT_GT(GetParam().keys / took, GetParam().rate);
  EXPECT_LT((bytes() - before) / GetParam().keys, 1100U);
}

TEST_F(SlowPath, NoAmountOfWorkDelaysARotationByTwoSeconds) {
  for (const std::uint64_t bandwidth : {modem, 16 * modem}) {
    set_path(bandwidth, 200ms);
    time_to_first_key();
    EXPECT_LT(delay_to_rotations(), 2) << bandwidth;
    world.kill(0);
    world.kill(1);
    world.run_for(20s);
  }
}

TEST_F(SlowPath, HandingOutAWholePoolDoesNotHoldUpARotation) {
  set_path(0, 1ms);
  leader.pool = 1000;
  time_to_first_key();
  time_until([&] { return leader.report().pool() == 1000; });
  set_path(modem, 200ms);
  world.handshake_flight = 0;  // as in a shaper's burst
  const double idle = time_to_rotate(leader);
  const ClientId client = leader.ask(new_request(1000));
  EXPECT_LT(time_to_rotate(leader), idle + 4);
  EXPECT_LT(time_until([&] { return keys_for(leader, client) == 1000; }), 60);
}

/// Whether the peer is a released one, as opposed to `inputs = "vectors"`.
class WithVectors : public SlowPath, public ::testing::WithParamInterface<bool> {
  void SetUp() override {
    world.released_messages = GetParam();
    leader.settings.inputs = GetParam() ? InputForm::seed : InputForm::vectors;
    leader.pool = follower.pool = 100;
  }
  void TearDown() override { EXPECT_EQ(world.strays, 0U); }
};

INSTANTIATE_TEST_SUITE_P(Released, WithVectors, ::testing::Bool());

TEST_P(WithVectors, APoolDelaysNeitherTheFirstKeyNorARotation) {
  set_path(512'000, 50ms);
  EXPECT_LT(time_to_first_key(), 4);
  EXPECT_EQ(follower.report().inputs(), "vectors");
  world.run_for(20s);
  EXPECT_GT(leader.report().pool(), 3U);
  EXPECT_GT(follower.report().pool(), 3U);
  leader.pool = follower.pool = 0;
  for (Node* node : {&leader, &follower}) node->reload();
  world.run_for(20s);
  EXPECT_LT(delay_to_rotations(), 2);
  EXPECT_EQ(errors(), "");
}

TEST_P(WithVectors, AModemKeepsItsKeyWhileThePoolsFill) {
  set_path(modem, 200ms);
  EXPECT_LT(time_to_first_key(), 70);
  EXPECT_FALSE(world.run_until([&] { return leader.report().key_id().empty(); }, 9min));
  // A released peer drops the work that gave way to a rotation, and a key takes half of the time
  // left.
  EXPECT_GT(leader.report().pool() + follower.report().pool(), GetParam() ? 1U : 3U);
}

TEST_F(SlowPath, AMessageThatTakesLongerThanAnyDeadlineIsNotSilence) {
  set_path(modem, 200ms);
  leader.settings.inputs = InputForm::vectors;
  leader.settings.batch = 256;  // 26 s a message
  leader.settings.keepalive = follower.settings.keepalive = 5min;
  EXPECT_LT(time_to_first_key(), 300);
  EXPECT_EQ(world.connections_made(), 1U);
}

TEST_F(SlowPath, ARoundTripOfThreeSecondsKeepsItsKeyWithOneLinkForEachRotation) {
  set_path(modem, 3s);
  follower.dials = true;
  follower.pool = 5;
  leader.settings.rotate = 1min;
  EXPECT_LT(time_to_first_key(), 60);
  const std::size_t crossed = world.connections_made();
  const auto trouble = [&] { return leader.report().key_id().empty() || !errors().empty(); };
  EXPECT_FALSE(world.run_until(trouble, 8min));
  EXPECT_EQ(follower.report().pool(), 5U);
  EXPECT_LE(world.connections_made() - crossed, leader.report().agreements() - 5);
}

TEST_F(SlowPath, JitterDoesNotCloseTheWindow) {
  set_path(10'000'000, 30ms);
  world.most_delay = 80ms;
  time_to_first_key();
  const ClientId client = leader.ask(new_request(1000));
  EXPECT_LT(time_until([&] { return keys_for(leader, client) == 1000; }), 15);
}

TEST_F(SlowPath, ARouteThatGetsLongerIsNoQueue) {
  set_path(10'000'000, 20ms);
  time_to_first_key();
  set_path(10'000'000, 300ms);
  const ClientId client = leader.ask(new_request(1000));
  EXPECT_LT(time_until([&] { return keys_for(leader, client) == 1000; }), 30);
}

TEST_F(SlowPath, AutoSendsVectorsOnlyForTheCurrentKeyOnALocalPath) {
  set_path(0, 9ms);
  time_to_first_key();
  EXPECT_EQ(follower.report().inputs(), "vectors");
  const ClientId client = follower.ask(new_request(1));
  time_until([&] { return keys_for(follower, client) == 1; });
  EXPECT_EQ(follower.report().inputs(), "seed");
  time_to_rotate(leader);
  EXPECT_EQ(leader.report().inputs(), "vectors");
  set_path(0, 10ms);
  time_to_rotate(leader);
  EXPECT_EQ(leader.report().inputs(), "seed");
}

TEST_F(SlowPath, AutoStartsAgainWithASeedWhereAShaperLetTheHandshakeThrough) {
  set_path(modem, 1ms);
  world.handshake_flight = 0;
  EXPECT_LT(time_to_first_key(), 10);
  EXPECT_EQ(follower.report().inputs(), "seed");
  EXPECT_EQ(errors(), "");
}

TEST_F(SlowPath, TheShorterKeepaliveAppliesAndSetsTheLimitOnSilence) {
  leader.settings.rotate = follower.settings.rotate = 1h;
  leader.settings.keepalive = 10min;
  follower.settings.keepalive = 1min;
  time_to_first_key();
  const std::uint64_t before = bytes();
  world.run_for(10min + 2s);
  EXPECT_EQ(bytes() - before, 2 * 10 * (frame_header_size + 2));
  world.partitioned = true;
  EXPECT_NEAR(time_until([&] { return world.connections_open() == 0; }), 65, 1.5);
  EXPECT_EQ(follower.report().last_error(), "the peer has been silent for 1m7s");
}

TEST_F(SlowPath, WorkFindsADeadLinkInTenSecondsWhateverTheKeepalive) {
  leader.settings.keepalive = follower.settings.keepalive = 10min;
  time_to_first_key();
  world.cut(false);
  leader.ask(new_request(1));
  follower.ask(new_request(1));
  EXPECT_NEAR(time_until([&] { return follower.report().state() != "up"; }), 10, 0.3);
  EXPECT_LT(time_until([&] { return leader.report().unclaimed() == 1; }), 2);
}

TEST_F(SlowPath, AKeyDoesNotLapseWhenALinkDiesBetweenRareKeepalives) {
  leader.settings.keepalive = follower.settings.keepalive = 1h;
  std::swap(leader.dials, follower.dials);
  time_to_first_key();
  world.cut(false);
  EXPECT_FALSE(world.run_until([&] { return follower.report().key_id().empty(); }, 5min));
}

TEST_F(SlowPath, APeerThatIsBusyForEverLosesItsLink) {
  leader.settings.rotate = follower.settings.rotate = 1h;
  time_to_first_key();
  world.kill(1, false);
  leader.ask(new_request(1));
  v1::PeerMessage message;
  message.mutable_keep_alive()->set_busy(true);
  std::string busy;
  append_frame(message, busy);
  const Time start = world.now();
  while (world.connections_open() > 0) {
    ASSERT_LT(world.now() - start, 6min);
    leader.receive(LinkId{1}, as_bytes(busy));
    world.run_for(1s);
  }
  EXPECT_GT(world.now() - start, 4min);
}

TEST_F(SlowPath, AReleasedPeerGetsAKeepaliveEveryThreeSeconds) {
  world.released_messages = true;
  leader.settings.keepalive = follower.settings.keepalive = 1min;
  time_to_first_key();
  const std::uint64_t before = leader.report().bytes_sent();
  world.run_for(32s);
  EXPECT_EQ(leader.report().bytes_sent() - before, 10 * (frame_header_size + 2));
}

TEST_F(SlowPath, APartitionInTheMiddleOfWorkShowsInTimeAndIsNotBlamedOnTheMtu) {
  set_path(0, 600ms);
  leader.settings.inputs = InputForm::vectors;
  time_to_first_key();
  leader.ask(new_request(1000));
  world.run_for(3s);
  world.partitioned = true;
  EXPECT_LT(time_until([&] { return world.connections_open() == 0; }), 15);
  EXPECT_EQ(leader.report().last_error(), "the peer has been silent for 10s");
}

TEST_F(SlowPath, LostVectorsNameTheMtuOnBothHosts) {
  world.largest_write = 1400;
  world.start(0);
  world.start(1);
  for (Node* node : {&leader, &follower}) {
    EXPECT_LT(
        time_until([&] { return node->report().last_error().find("MTU") != std::string::npos; }),
        12);
  }
}

TEST_F(SlowPath, AFewBytesOfSeedsBuyOneTurnOfWork) {
  time_to_first_key();
  constexpr std::uint32_t batch = 256;
  std::string frames;
  for (std::uint64_t number = 100; number < 200; ++number) {
    v1::PeerMessage message;
    v1::Inputs& inputs = *message.mutable_inputs();
    inputs.set_agreement(number);
    inputs.set_purpose(v1::PURPOSE_LEADER_POOL);
    inputs.set_batch(batch);
    inputs.set_seed(std::string(sizeof(Seed), 's'));
    inputs.set_first_outputs(std::string(batch / 8, 'o'));
    append_frame(message, frames);
  }
  const ByteView rest = follower.engine().link_received(LinkId{1}, as_bytes(frames));
  const std::size_t taken = 100 - split_frames(rest).size();
  EXPECT_GT(taken, 0U);
  EXPECT_LT((taken - 1) * 2 * batch * Settings().size(), inputs_in_turn);
}

}  // namespace
}  // namespace treekey::testing
