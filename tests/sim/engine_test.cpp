// Rules that depend on time, on a virtual clock.

#include <google/protobuf/message_lite.h>
#include <gtest/gtest.h>

#include <algorithm>

#include "common/protocol/framing.hpp"
#include "tests/sim/world.hpp"

namespace treekey::testing {
namespace {

using namespace std::chrono_literals;
using Failure = v1::Failure;

class Engines : public ::testing::Test {
 protected:
  bool agree() {
    return leader.report().state() == "up" && follower.report().state() == "up" &&
           leader.report().key_id() == follower.report().key_id();
  }

  void bring_up() {
    world.start(0);
    world.start(1);
    ASSERT_TRUE(world.run_until([&] { return agree(); }, 5s));
  }

  /// The first frame of the answer.
  v1::Reply await(Node& node, const v1::Request& request) {
    const ClientId client = node.ask(request);
    std::vector<v1::Reply> replies;
    world.run_until([&] { return !(replies = node.take_replies(client)).empty(); }, 100s);
    node.hang_up(client);
    return replies.at(0);
  }

  static Failure::Code code(Node& node, const v1::Request& request) {
    return node.call(request).failure().code();
  }

  World world{1};
  Node& leader = world.node(0);
  Node& follower = world.node(1);
};

TEST_F(Engines, CallsThatCrossEndInOneLinkAndOneKey) {
  bring_up();
  world.run_for(30s);
  EXPECT_EQ(world.connections_made(), 2U);
  EXPECT_EQ(world.connections_open(), 1U);
  EXPECT_EQ(leader.report().agreements(), 1U);
  EXPECT_EQ(leader.report().last_error() + follower.report().last_error(), "");
}

TEST_F(Engines, EachRotationTakesOneFreshLinkAndLeavesNoGapWhoeverCanDial) {
  for (const int dialler : {0, 1}) {
    leader.dials = dialler == 0;
    follower.dials = dialler == 1;
    follower.settings.rotate = 20s;  // the shorter applies
    bring_up();
    const std::size_t connections = world.connections_made();
    const auto gap = [&] {
      return leader.report().key_id().empty() || follower.report().key_id().empty() ||
             leader.report().state() != "up" || follower.report().state() != "up";
    };
    EXPECT_FALSE(world.run_until(gap, 110s));
    EXPECT_EQ(world.connections_made() - connections, 5U);
    EXPECT_EQ(world.connections_open(), 1U);
    EXPECT_EQ(leader.report().agreements(), 6U);
    world.kill(0);
    world.kill(1);
  }
}

TEST_F(Engines, AnIdleLinkCarriesOnlyKeepAlives) {
  bring_up();
  const std::uint64_t before = leader.report().bytes_sent();
  world.run_for(60s);
  EXPECT_LE(leader.report().bytes_sent() - before, 20 * (frame_header_size + 2));
  EXPECT_TRUE(agree());
}

// These ask for no status while they wait, since a client would wake the engine.
TEST_F(Engines, AnIdleEngineRestsAndStillKeepsItsDeadlines) {
  leader.settings.rotate = 30500ms;
  bring_up();
  const std::size_t before = world.ticks();
  world.run_for(30s);
  EXPECT_LT(world.ticks() - before, 2 * 2 * 30U);  // two engines, twice a second
  EXPECT_TRUE(world.run_until([&] { return world.connections_made() == 3; }, 700ms));
}

TEST_F(Engines, ARestingEngineGivesUpASilentLinkOnTime) {
  leader.dials = false;
  bring_up();
  world.run_for(500ms);
  world.kill(1, false);
  world.run_for(9300ms);
  EXPECT_EQ(world.connections_open(), 1U);
  world.run_for(400ms);
  EXPECT_EQ(world.connections_open(), 0U);
}

TEST_F(Engines, ARequestEndsARestSoItsTimeoutIsKept) {
  leader.dials = false;
  world.start(0);
  for (Duration pause = 2s; pause < 3s; pause += 100ms) {
    world.run_for(pause);
    const Time asked = world.now();
    EXPECT_EQ(await(leader, get_request("", 250ms)).failure().code(), Failure::CODE_TIMEOUT);
    EXPECT_LE(world.now() - asked, 350ms);
  }
}

TEST_F(Engines, AKeyWithNoReplacementIsCurrentForOneAndAHalfRotationsAndKeptAfterThat) {
  follower.settings.keep = 5min;  // the shorter applies
  bring_up();
  const std::string id = leader.report().key_id();
  world.kill(1);
  world.run_for(179s);
  EXPECT_EQ(leader.call(get_request()).keys(0).id(), id);
  world.run_for(2s);
  EXPECT_EQ(code(leader, get_request()), Failure::CODE_TIMEOUT);
  world.run_for(298s);
  EXPECT_EQ(leader.call(get_request(id)).keys_size(), 1);
  world.run_for(2s);
  EXPECT_EQ(code(leader, get_request(id)), Failure::CODE_UNKNOWN_KEY);
}

TEST_F(Engines, ASuspendNeitherProlongsAKeyNorStallsTheLink) {
  bring_up();
  const std::string id = leader.report().key_id();
  world.suspend_for(1h);
  EXPECT_EQ(code(leader, get_request()), Failure::CODE_TIMEOUT);
  EXPECT_EQ(code(follower, get_request(id)), Failure::CODE_UNKNOWN_KEY);
  EXPECT_TRUE(world.run_until([&] { return agree() && !leader.report().key_id().empty(); }, 5s));
}

TEST_F(Engines, ASilentPartitionShowsWithin15SecondsAndHealsWithin5) {
  bring_up();
  for (Duration length = 15s; length < 25s; length += 700ms) {
    world.partitioned = true;
    world.run_for(length);
    EXPECT_EQ(leader.report().state(), "connecting");
    EXPECT_EQ(follower.report().state(), "connecting");
    world.partitioned = false;
    EXPECT_TRUE(world.run_until([&] { return agree(); }, 5s));
  }
}

TEST_F(Engines, ARestartedPeerDoesNotWaitForTheDeadLink) {
  bring_up();
  for (const int side : {0, 1}) {
    const std::string id = leader.report().key_id();
    world.run_for(1s);
    world.kill(side, false);
    world.start(side);
    EXPECT_TRUE(world.run_until([&] { return agree() && leader.report().key_id() != id; }, 1s));
  }
}

TEST_F(Engines, AOneTimeKeyCanBeClaimedForKeepAfterNew) {
  leader.pool = 2;
  bring_up();
  world.run_for(9min);  // the pool is about to expire, which must not shorten an assigned key
  const v1::Reply made = await(leader, new_request(2));
  world.run_for(599s);
  EXPECT_EQ(follower.call(claim_request(made.keys(0).id(), 1)).keys(0).key(), made.keys(0).key());
  world.run_for(2s);
  EXPECT_EQ(code(follower, claim_request(made.keys(1).id(), 1)), Failure::CODE_UNKNOWN_KEY);
  EXPECT_EQ(follower.report().unclaimed(), 0U);
}

TEST_F(Engines, APoolOutlivesRotationsAndIsReplacedAfterKeep) {
  follower.pool = 5;
  bring_up();
  world.run_for(9min);
  EXPECT_EQ(follower.report().pool(), 5U);
  EXPECT_EQ(follower.report().agreements(), 5U + 5U);  // the pool, and a key every 2 minutes
  world.run_for(90s);
  EXPECT_EQ(follower.report().pool(), 5U);
  EXPECT_EQ(follower.report().agreements(), 10U + 6U);
}

TEST_F(Engines, NewFromAPoolTakesOneRoundTripOnEitherSide) {
  world.least_delay = world.most_delay = 25ms;
  leader.pool = follower.pool = 1;
  bring_up();
  for (Node* node : {&leader, &follower}) {
    world.run_for(3s);
    const Time asked = world.now();
    EXPECT_EQ(await(*node, new_request(1)).keys_size(), 1);
    EXPECT_EQ(world.now() - asked, 50ms);
  }
}

TEST_F(Engines, AClaimIsRepeatedToItsTokenAcrossAKillUntilAcknowledged) {
  bring_up();
  const v1::Key made = await(follower, new_request(1, "mail")).keys(0);
  EXPECT_EQ(code(leader, claim_request(made.id(), 1, "other")), Failure::CODE_WRONG_LABEL);
  EXPECT_EQ(leader.call(claim_request(made.id(), 1, "mail")).keys(0).key(), made.key());
  world.kill(0);
  world.start(0);
  EXPECT_EQ(code(leader, claim_request(made.id(), 2, "mail")), Failure::CODE_UNKNOWN_KEY);
  leader.call(acknowledge_request(made.id(), 2));
  EXPECT_EQ(leader.call(claim_request(made.id(), 1, "mail")).keys(0).key(), made.key());
  leader.call(acknowledge_request(made.id(), 1));
  EXPECT_EQ(code(leader, claim_request(made.id(), 1, "mail")), Failure::CODE_UNKNOWN_KEY);
}

TEST_F(Engines, ARebootEndsThatSidesKeysAndTheOtherSidesPool) {
  leader.pool = 3;
  bring_up();
  const std::string current = leader.report().key_id();
  const v1::Key from_follower = await(follower, new_request(1)).keys(0);
  ASSERT_TRUE(world.run_until([&] { return leader.report().pool() == 3; }, 5s));
  world.kill(1);
  follower.boot_id = "second boot";
  world.start(1);
  EXPECT_EQ(code(follower, get_request(current)), Failure::CODE_UNKNOWN_KEY);

  ASSERT_TRUE(world.run_until([&] { return leader.report().key_id() != current; }, 5s));
  EXPECT_EQ(leader.report().key_id(), "");
  EXPECT_EQ(leader.report().pool(), 0U);
  // What the follower handed out before it rebooted is still owed by the leader.
  EXPECT_EQ(leader.call(get_request(current)).keys_size(), 1);
  EXPECT_EQ(leader.call(claim_request(from_follower.id(), 1)).keys(0).key(), from_follower.key());
}

TEST_F(Engines, ALinkThatBecomesPostQuantumReplacesBothPoolsOnceAndKeepsWhatWasHandedOut) {
  leader.pool = follower.pool = 3;
  bring_up();
  const v1::Key early = await(leader, new_request(1)).keys(0);
  const auto restart = [&] {
    world.run_for(1s);
    for (const int side : {0, 1}) world.kill(side);
    bring_up();
    world.run_for(1s);
    EXPECT_EQ(leader.report().pool() + follower.report().pool(), 6U);
    return leader.report().agreements();
  };
  EXPECT_EQ(restart(), 1U);
  leader.post_quantum = follower.post_quantum = true;
  EXPECT_EQ(restart(), 1U + 6U);
  EXPECT_EQ(restart(), 1U);
  EXPECT_EQ(follower.call(claim_request(early.id(), 1)).keys(0).key(), early.key());
}

TEST_F(Engines, SettingsThatAlwaysLeaveAnEmptySecretAreNamed) {
  leader.settings.machine = follower.settings.machine = Settings(3, 8, 3, 10);
  world.start(0);
  world.start(1);
  world.run_for(2s);
  for (Node* node : {&leader, &follower}) {
    EXPECT_EQ(node->report().state(), "failed");
    EXPECT_NE(node->report().last_error().find("empty secret with K=3"), std::string::npos);
  }
}

TEST_F(Engines, AClientThatDoesNotReadStopsItsOwnOrder) {
  bring_up();
  leader.stalled = leader.connect_client();
  std::string frame;
  append_frame(new_request(100'000), frame);
  leader.engine().client_received(*leader.stalled, as_bytes(frame));
  world.run_for(20s);
  EXPECT_GT(follower.report().unclaimed(), 1000U);
  EXPECT_LT(follower.report().unclaimed(), 1100U);
  EXPECT_EQ(await(leader, new_request(1)).keys_size(), 1);
}

TEST_F(Engines, AReloadStopsAnOrderThatIsNoLongerGranted) {
  bring_up();
  leader.caller.user = 7001;
  const ClientId client = leader.ask(new_request(100'000));
  ASSERT_TRUE(world.run_until([&] { return !leader.take_replies(client).empty(); }, 5s));
  leader.rules = {{.name = "others"}};
  leader.reload();
  world.run_for(5s);
  const std::vector<v1::Reply> replies = leader.take_replies(client);
  ASSERT_EQ(replies.size(), 1U);
  EXPECT_EQ(replies[0].failure().code(), Failure::CODE_DENIED);
  EXPECT_EQ(replies[0].keys_size(), 0);
}

TEST_F(Engines, AReadThatBeganBeforeACutOffDoesNotBringThePeerBack) {
  bring_up();
  leader.reading_hangs = true;
  leader.reload();
  v1::Request cut_off;
  cut_off.set_peer("peer");
  cut_off.mutable_cut_off();
  ASSERT_FALSE(leader.call(cut_off).has_failure());
  leader.end_read();
  EXPECT_EQ(code(leader, get_request()), Failure::CODE_UNKNOWN_PEER);
  leader.end_read();  // the peer is still configured, and this read began after the cut-off
  EXPECT_TRUE(world.run_until([&] { return agree(); }, 10s));
}

TEST_F(Engines, ASuspendedPeerHasNoLinkUntilAReadThatBeganLaterHasEnded) {
  bring_up();
  v1::Request suspend;
  suspend.set_peer("peer");
  suspend.mutable_suspend();
  v1::Request status;
  status.mutable_status();
  const auto can_rotate = [&] {
    v1::Request rotate;
    rotate.mutable_rotate();
    rotate.set_timeout_ms(30'000);
    return !await(leader, rotate).has_failure();
  };
  leader.reading_hangs = true;
  leader.reload();
  ASSERT_FALSE(leader.call(suspend).has_failure());
  EXPECT_FALSE(can_rotate());
  leader.credentials.psk = follower.credentials.psk = test_psk(1);
  follower.reload();
  leader.end_read();
  EXPECT_EQ(leader.call(get_request()).keys_size(), 1);  // the new PSK has not wiped it yet
  EXPECT_FALSE(can_rotate());
  EXPECT_EQ(leader.call(status).status().peers(0).state(), "failed");
  leader.reload();
  leader.end_read();
  EXPECT_TRUE(can_rotate());
}

TEST_F(Engines, AWaitingRotationEndsWithTheFirstKeyOfAPairThatReplacesItsOwn) {
  bring_up();
  world.kill(1);
  v1::Request rotate;
  rotate.mutable_rotate();
  rotate.set_timeout_ms(30'000);
  const ClientId client = leader.ask(rotate);
  leader.credentials.psk = follower.credentials.psk = test_psk(1);
  leader.reload();
  world.start(1);
  world.run_for(31s);
  const v1::Reply reply = leader.take_replies(client).at(0);
  EXPECT_EQ(reply.keys_size(), 1) << reply.failure().message();
  EXPECT_EQ(leader.report().agreements(), 1U);
}

TEST_F(Engines, TheKeysOfASkippedPeerAreErasedWhenTheyExpire) {
  bring_up();
  const auto stored_after_skipping_for = [&](Duration time) {
    world.kill(0);
    leader.skips_peer = true;
    world.start(0);
    world.run_for(time);
    world.kill(0);
    const StoredPairs pairs = Store(leader.store_file(), leader.boot_id).load();
    world.start(0);
    return pairs.at("peer").keys.size();
  };
  EXPECT_EQ(stored_after_skipping_for(12min), 1U);
  EXPECT_EQ(stored_after_skipping_for(2min), 0U);
}

TEST_F(Engines, ARefusedCallerIsListedUntilItHasBeenQuietForAMinute) {
  bring_up();
  v1::Request status;
  status.mutable_status();
  for (int call = 0; call < 3; ++call) {
    leader.engine().caller_refused({"192.0.2.1"});
    world.run_for(50s);
  }
  EXPECT_EQ(leader.call(status).status().refused_callers(0).calls(), 3U);
  world.run_for(11s);
  EXPECT_EQ(leader.call(status).status().refused_callers_size(), 0);
}

}  // namespace
}  // namespace treekey::testing
