// Paths whose round trip is long compared with the dial's timeout or with `rotate`.

#include <gtest/gtest.h>

#include "tests/sim/world.hpp"

namespace treekey::testing {
namespace {

using namespace std::chrono_literals;

/// The parameter is the host that dials.
class LongPath : public ::testing::TestWithParam<int> {
 protected:
  LongPath() {
    leader.settings.machine = follower.settings.machine = Settings();
    world.node(1 - GetParam()).dials = false;
  }

  void set_round_trip(Duration round_trip) {
    world.least_delay = world.most_delay = round_trip / 2;
  }

  void bring_up() {
    world.start(0);
    world.start(1);
    ASSERT_TRUE(world.run_until([&] { return both_have_keys(); }, 5min));
  }

  bool both_have_keys() {
    return !leader.report().key_id().empty() && !follower.report().key_id().empty();
  }

  /// Looks at both hosts' status ten times a second, and returns how often a host had no key. A
  /// host with no key must always give a cause.
  int count_gaps(Duration duration) {
    int gaps = 0;
    for (const Time end = world.now() + duration; world.now() < end; world.run_for(100ms)) {
      for (Node* node : {&leader, &follower}) {
        const v1::PeerReport report = node->report();
        gaps += report.key_id().empty() ? 1 : 0;
        EXPECT_FALSE(report.key_id().empty() && report.last_error().empty()) << report.state();
      }
      if (HasFailure()) break;
    }
    return gaps;
  }

  static bool says_too_short(Node& node) {
    return node.report().last_error().starts_with("rotate (5s) is too short for this path");
  }

  World world{1};
  Node& leader = world.node(0);
  Node& follower = world.node(1);
};

INSTANTIATE_TEST_SUITE_P(EitherDials, LongPath, ::testing::Values(0, 1));

TEST_P(LongPath, RotationsGoOnAfterTheRoundTripJumpsToTenSeconds) {
  set_round_trip(50ms);
  bring_up();
  set_round_trip(10s);
  count_gaps(5min);
  const std::uint64_t keys = leader.report().agreements();
  const std::size_t connections = world.connections_made();
  count_gaps(10min);
  EXPECT_GE(leader.report().agreements() - keys, 4U);
  // The dials have learnt the round trip, so none is made twice.
  EXPECT_LE(world.connections_made() - connections, leader.report().agreements() - keys + 1);
}

TEST_P(LongPath, ARotationThatNeedsNearlyAllOfAKeysLifeStartsAtOnceAndLeavesNoGap) {
  set_round_trip(600ms);
  leader.settings.rotate = 7s;  // a key is current for 10.5 s, and a rotation takes about 7 s
  bring_up();
  const std::uint64_t before = leader.report().agreements();
  EXPECT_LT(count_gaps(3min), 2 * 1800 / 100);  // only a rare, long agreement is too late
  EXPECT_GT(leader.report().agreements() - before, 20U);
}

TEST_P(LongPath, BothHostsSayWhenRotateIsTooShortUntilThePathIsFasterAgain) {
  set_round_trip(600ms);
  follower.settings.rotate = 5s;
  bring_up();
  EXPECT_GT(count_gaps(2min), 0);
  EXPECT_TRUE(says_too_short(leader) && says_too_short(follower));
  set_round_trip(50ms);
  world.run_for(20s);
  EXPECT_EQ(leader.report().last_error() + follower.report().last_error(), "");
}

TEST_P(LongPath, RotationsThatRunBackToBackDoNotStarveOneTimeKeys) {
  set_round_trip(600ms);
  leader.settings.rotate = 2s;
  bring_up();
  for (Node* node : {&leader, &follower}) node->ask(new_request(20));
  EXPECT_TRUE(world.run_until(
      [&] { return leader.report().unclaimed() + follower.report().unclaimed() == 40; }, 1min));
}

TEST_P(LongPath, AHostThatIsUpWithNoKeyAndCannotGetALinkSaysSo) {
  set_round_trip(50ms);
  leader.settings.rotate = 2s;
  bring_up();
  world.node(GetParam()).dials = false;
  world.node(GetParam()).reload();
  EXPECT_GT(count_gaps(20s), 0);
  for (Node* node : {&leader, &follower}) {
    EXPECT_EQ(node->report().state(), "up");
    EXPECT_NE(node->report().last_error().find("must be able to dial"), std::string::npos);
  }
}

}  // namespace
}  // namespace treekey::testing
