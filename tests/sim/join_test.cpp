// Joining by invitation, with the real engine on a virtual network.

#include "tests/sim/join.hpp"

#include <gtest/gtest.h>

#include "tests/support/environment.hpp"

namespace treekey::testing {
namespace {

using namespace std::chrono_literals;

constexpr std::array all_faults{JoinFault::kill,      JoinFault::silent_kill,    JoinFault::reboot,
                                JoinFault::full_disk, JoinFault::uncertain_disk, JoinFault::cut,
                                JoinFault::silent_cut};
/// A write that has failed is tried again at the next rotation, which is well within this.
constexpr Duration time_to_finish = 10min;

bool finishes(Join& join, int host = Join::joiner) {
  return join.world.run_until([&] { return join.has_finished(host); }, time_to_finish);
}

bool gets_refused(Join& join, int host = Join::joiner) {
  return join.world.run_until([&] { return join.is_refused(host); }, 1min);
}

/// Runs until the inviter has bound the invitation, and loses its answer with the joiner.
void bind_and_lose_the_joiner(Join& join) {
  join.start_all();
  ASSERT_TRUE(join.world.run_until(
      [&] { return join.world.node(Join::inviter).state_on_disk().is_bound(); }, 1s));
  join.world.kill(Join::joiner);
  ASSERT_FALSE(join.world.node(Join::joiner).state_on_disk().is_bound());
}

class FaultAtEveryStep : public ::testing::TestWithParam<std::tuple<JoinFault, int>> {};

// The steps are each flight of TLS, each piece of a frame, and each frame both before and after its
// receiver has answered, from the first dial to the first key.
TEST_P(FaultAtEveryStep, TheJoinStillFinishes) {
  const auto [fault, host] = GetParam();
  std::size_t step = 0;
  for (bool inflicted = true; inflicted; ++step) {
    Join join(1 + static_cast<std::uint64_t>(fault));
    inflicted = false;
    join.at_each_step = [&, count = std::size_t{0}]() mutable {
      if (count++ != step) return;
      inflicted = true;
      join.inflict(fault, host, 1s);
    };
    join.start_all();
    bool refused = false;
    const auto finished = [&] {
      refused = refused || join.is_refused(Join::joiner);
      return join.has_finished(Join::joiner);
    };
    ASSERT_TRUE(join.world.run_until(finished, time_to_finish)) << "step " << step;
    ASSERT_FALSE(refused) << "step " << step;
    ASSERT_EQ(join.violation, "") << "step " << step;
  }
  EXPECT_GT(step, 30U);
  RecordProperty("steps", static_cast<int>(step - 1));
}

INSTANTIATE_TEST_SUITE_P(
    OnAHost, FaultAtEveryStep,
    ::testing::Combine(::testing::Values(JoinFault::kill, JoinFault::silent_kill, JoinFault::reboot,
                                         JoinFault::full_disk, JoinFault::uncertain_disk),
                       ::testing::Values(Join::inviter, Join::joiner)));
INSTANTIATE_TEST_SUITE_P(OnTheLink, FaultAtEveryStep,
                         ::testing::Combine(::testing::Values(JoinFault::cut,
                                                              JoinFault::silent_cut),
                                            ::testing::Values(Join::inviter)));

/// Two hosts race with one token, under uneven delays and up to six faults.
struct Race {
  explicit Race(std::uint64_t seed) : join(seed, true) {
    World& world = join.world;
    Random& random = world.random();
    world.node(Join::inviter).dials = false;
    world.most_delay = std::array<Duration, 3>{1ms, 100ms, 1500ms}.at(random.below(3));
    join.at_each_step = [this, &random, left = random.below(7)]() mutable {
      if (left == 0 || random.below(12) != 0) return;
      --left;
      ++faults;
      const JoinFault fault = all_faults.at(random.below(all_faults.size()));
      const auto host = static_cast<int>(random.below(3));
      join.inflict(fault, host, Duration(1ms) * (1 << random.below(13)));
    };
  }

  /// The host that has joined once the other is refused, or none.
  std::optional<int> run() {
    join.start_all();
    std::optional<int> winner;
    const auto is_decided = [&] {
      if (join.has_finished(Join::joiner) && join.is_refused(Join::rival)) winner = Join::joiner;
      if (join.has_finished(Join::rival) && join.is_refused(Join::joiner)) winner = Join::rival;
      return winner.has_value();
    };
    join.world.run_until(is_decided, time_to_finish);
    return winner;
  }

  Join join;
  std::size_t faults = 0;
};

TEST(Join, ExactlyOneOfTwoHostsWithOneTokenWins) {
  const std::uint64_t first = number_from_environment("TREEKEY_FIRST_SEED", 0);
  const std::uint64_t count = number_from_environment("TREEKEY_RACES", 200);
  std::map<int, std::uint64_t> wins;
  std::size_t faults = 0;
  for (std::uint64_t seed = first; seed < first + count; ++seed) {
    Race race(seed);
    const std::optional<int> winner = race.run();
    ASSERT_EQ(race.join.violation, "") << "seed " << seed;
    ASSERT_TRUE(winner) << "seed " << seed;
    const int loser = Join::joiner + Join::rival - *winner;
    ASSERT_EQ(race.join.world.node(loser).report().psk_id(), "") << "seed " << seed;
    ++wins[*winner];
    faults += race.faults;
  }
  std::cout << count << " races with " << faults << " faults; the hosts won " << wins[Join::joiner]
            << " and " << wins[Join::rival] << '\n';
  EXPECT_GE(std::min(wins[Join::joiner], wins[Join::rival]), count / 4);
}

// The control: an inviter whose disk does not keep what it has synced lets both hosts in.
TEST(Join, TheChecksCatchAnInviterThatForgetsTheBinding) {
  Join join(1, true);
  StateDisk& disk = join.world.node(Join::inviter).state;
  const auto unbound = disk.files;
  for (const int host : {Join::inviter, Join::joiner}) join.world.start(host);
  ASSERT_TRUE(finishes(join));
  ASSERT_EQ(join.violation, "");
  join.world.kill(Join::inviter);
  disk.files = unbound;
  for (const int host : {Join::inviter, Join::rival}) join.world.start(host);
  join.world.run_for(10s);
  EXPECT_NE(join.violation, "");
}

TEST(Join, TheInviterShowsNoKeyAndDoesNotDialUntilTheJoinIsFinished) {
  Join join(1);
  Node& inviter = join.world.node(Join::inviter);
  inviter.on_dial = [](const DialOptions&) { ADD_FAILURE() << "the inviter has dialled"; };
  bind_and_lose_the_joiner(join);
  join.world.run_for(10s);
  EXPECT_EQ(inviter.report().state(), "invited");
  EXPECT_EQ(inviter.report().public_key(), "");
}

TEST(Join, OnlyTheInvitersClockDecidesTheExpiry) {
  for (const int ahead : {Join::inviter, Join::joiner}) {
    Join join(1);
    join.world.node(ahead).wall_clock_offset = Join::token_lifetime;
    join.start_all();
    EXPECT_TRUE(ahead == Join::inviter ? gets_refused(join) : finishes(join));
    EXPECT_EQ(join.world.node(Join::inviter).report().state(),
              ahead == Join::inviter ? "failed" : "up");
  }
}

TEST(Join, ATokenThatExpiresAfterTheHandshakeIsRefused) {
  Join join(1);
  join.world.after_frame = [&](int /*host*/) {
    join.world.node(Join::inviter).wall_clock_offset = Join::token_lifetime;
  };
  join.start_all();
  EXPECT_TRUE(gets_refused(join));
  EXPECT_EQ(join.world.connections_made(), 1U);
  EXPECT_FALSE(join.world.node(Join::inviter).state_on_disk().is_bound());
}

TEST(Join, ABoundInvitationDoesNotExpire) {
  Join join(1);
  bind_and_lose_the_joiner(join);
  join.world.suspend_for(2 * Join::token_lifetime);
  join.world.start(Join::joiner);
  EXPECT_TRUE(finishes(join));
  EXPECT_EQ(join.violation, "");
}

TEST(Join, ANewTokenVoidsTheOldOneAtEveryStep) {
  std::size_t step = 0;
  for (;; ++step) {
    Join join(1);
    join.start_all();
    std::size_t count = 0;
    join.world.run_until([&] { return count++ == step; }, 1s);
    if (!join.world.node(Join::inviter).state_on_disk().open_invitation) break;
    join.invite();
    join.world.run_for(5s);
    ASSERT_FALSE(join.world.node(Join::inviter).state_on_disk().is_bound()) << "step " << step;
    ASSERT_EQ(join.world.node(Join::joiner).report().state(), "failed") << "step " << step;
    join.give_token_to(Join::joiner);
    ASSERT_TRUE(finishes(join)) << "step " << step;
    ASSERT_EQ(join.violation, "") << "step " << step;
  }
  EXPECT_GT(step, 10U);
}

TEST(Join, ANewInvitationWipesTheKeysOfThePairThatItReplaces) {
  Join join(1);
  join.start_all();
  ASSERT_TRUE(finishes(join));
  const std::string old_key = join.world.node(Join::joiner).report().key_id();
  join.invite();
  join.give_token_to(Join::joiner);
  for (const int host : {Join::inviter, Join::joiner}) {
    EXPECT_TRUE(join.world.node(host).call(get_request(old_key)).has_failure());
  }
  EXPECT_TRUE(finishes(join));
}

TEST(Join, AJoinedPairKeepsItsKeysThroughARestartAndChangesOfCredentials) {
  Join join(1);
  join.start_all();
  ASSERT_TRUE(finishes(join));
  Node& joiner = join.world.node(Join::joiner);
  const v1::PeerReport before = joiner.report();
  for (const int host : {Join::inviter, Join::joiner}) {
    join.world.node(host).state.after_change = [] {};  // the two disks differ during a change
  }
  joiner.credentials.make_next_identity(join.world.random());
  joiner.reload();
  joiner.ask(renew_psk_request());
  join.world.run_for(2s);
  joiner.credentials.switch_identity();
  joiner.reload();
  join.world.run_for(2s);
  for (const int host : {Join::inviter, Join::joiner}) join.inflict(JoinFault::kill, host, 1ms);
  ASSERT_TRUE(finishes(join));
  EXPECT_EQ(join.violation, "");
  for (const int host : {Join::inviter, Join::joiner}) {
    Node& node = join.world.node(host);
    EXPECT_FALSE(node.call(get_request(before.key_id())).has_failure());
    EXPECT_NE(node.report().psk_id(), before.psk_id());
    EXPECT_FALSE(node.report().config_outdated());
  }
}

TEST(Join, AJoinFinishesOnASlowAndLongPath) {
  Join join(1);
  join.world.bandwidth = 9600;
  join.world.least_delay = join.world.most_delay = 1500ms;
  join.start_all();
  EXPECT_TRUE(finishes(join));
  EXPECT_EQ(join.violation, "");
}

TEST(Join, AReadThatHasMissedTheNewEntryDoesNotDeleteItsState) {
  Join join(1);
  Node& inviter = join.world.node(Join::inviter);
  inviter.state.files["invited during the read"] = "";
  inviter.config_is_outdated = true;
  join.world.start(Join::inviter);
  inviter.reload();
  EXPECT_EQ(inviter.state.files.size(), 2U);
  inviter.config_is_outdated = false;
  inviter.reload();
  EXPECT_EQ(inviter.state.files.size(), 1U);
}

TEST(Join, AReadThatFindsTheReplacedEntryDoesNotDeleteTheNewState) {
  Join join(1);
  Node& inviter = join.world.node(Join::inviter);
  const std::string invitation = std::exchange(inviter.credentials.invitation, "");
  inviter.credentials.peer_key = {{1}};
  join.world.start(Join::inviter);
  inviter.credentials.invitation = invitation;
  inviter.credentials.peer_key = {};
  inviter.reload();
  join.world.start(Join::joiner);
  EXPECT_TRUE(finishes(join));
}

TEST(Join, AStateThatIsWrittenJustAfterTheStartIsFoundByAReload) {
  Join join(1);
  Node& joiner = join.world.node(Join::joiner);
  const auto written = std::exchange(joiner.state.files, {});
  join.start_all();
  EXPECT_TRUE(joiner.engine().lacks_state_of_invitation());
  EXPECT_EQ(joiner.report().state(), "failed");
  joiner.state.files = written;
  joiner.reload();
  EXPECT_FALSE(joiner.engine().lacks_state_of_invitation());
  EXPECT_TRUE(finishes(join));
}

}  // namespace
}  // namespace treekey::testing
