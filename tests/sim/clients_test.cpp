// Clients that pause, hang up or wait, on a virtual clock.

#include <google/protobuf/message_lite.h>
#include <gtest/gtest.h>

#include "common/protocol/framing.hpp"
#include "tests/sim/world.hpp"

namespace treekey::testing {
namespace {

using namespace std::chrono_literals;

class ControlClients : public ::testing::Test {
 protected:
  static constexpr std::uint32_t long_claim = 600;  // its reply takes two frames

  void SetUp() override {
    maker.settings.keep = 1min;
    world.start(0);
    world.start(1);
    world.run_for(1s);
  }

  /// Adds `count` new keys to `claim`.
  void make(std::uint32_t count) {
    const ClientId client = maker.ask(new_request(count));
    for (const int wanted = claim.claim().ids_size() + static_cast<int>(count);
         claim.claim().ids_size() < wanted; world.run_for(100ms)) {
      for (const v1::Reply& reply : maker.take_replies(client)) {
        ASSERT_FALSE(reply.has_failure());
        for (const v1::Key& key : reply.keys()) claim.mutable_claim()->add_ids(key.id());
      }
    }
  }

  v1::Request claim_with(std::uint8_t token) {
    claim.mutable_claim()->mutable_token()->assign(as_chars(ClaimToken{token}));
    return claim;
  }

  /// Sends the request as a client that reads nothing until resume().
  static ClientId ask_and_pause(Node& node, const v1::Request& request) {
    node.stalled = node.connect_client();
    std::string frame;
    append_frame(request, frame);
    node.engine().client_received(*node.stalled, as_bytes(frame));
    node.settle();
    return *node.stalled;
  }

  static void resume(Node& node) {
    node.engine().client_drained(*std::exchange(node.stalled, std::nullopt));
    node.settle();
  }

  /// The keys that a whole claim with this token gets. The client then hangs up.
  std::size_t claim_all(std::uint8_t token) {
    const ClientId client = holder.ask(claim_with(token));
    holder.hang_up(client);
    std::size_t keys = 0;
    for (const v1::Reply& reply : holder.take_replies(client)) keys += reply.keys_size();
    return keys;
  }

  static v1::Request watch_request(Node& node) {
    v1::Request request;
    request.mutable_watch()->set_known_id(node.report().key_id());
    request.set_timeout_ms(to_milliseconds(1h));
    return request;
  }

  World world{1};
  Node& maker = world.node(0);
  Node& holder = world.node(1);
  v1::Request claim;
};

TEST_F(ControlClients, AClaimWhoseClientLeavesBeforeTheLastFrameIsReleasedForGood) {
  make(long_claim);
  const ClientId client = ask_and_pause(holder, claim_with(1));
  EXPECT_EQ(claim_all(2), 0U);
  holder.hang_up(client);
  holder.settle();
  world.kill(1);
  world.start(1);
  EXPECT_EQ(claim_all(2), long_claim);
}

TEST_F(ControlClients, AClaimWhoseLastFrameIsStuckInTheDaemonIsReleased) {
  make(3);
  holder.hang_up(ask_and_pause(holder, claim_with(1)));
  const ClientId slow = ask_and_pause(holder, claim_with(2));
  EXPECT_EQ(holder.take_replies(slow).at(0).keys_size(), 3);
  resume(holder);
  holder.hang_up(slow);
  EXPECT_EQ(claim_all(3), 0U);
}

TEST_F(ControlClients, AClaimWhoseLastFrameHasLeftIsNeverReleasedByTheDaemon) {
  make(long_claim);
  EXPECT_EQ(claim_all(1), long_claim);
  holder.hang_up(ask_and_pause(holder, claim_with(1)));  // a repeat that is cut short
  world.run_for(5s);
  EXPECT_EQ(claim_all(2), 0U);
}

TEST_F(ControlClients, ALostConnectionDoesNotReleaseWhatItsRepeatHasDelivered) {
  make(long_claim);
  const ClientId lost = ask_and_pause(holder, claim_with(1));
  EXPECT_EQ(claim_all(1), long_claim);
  holder.hang_up(lost);
  EXPECT_EQ(claim_all(2), 0U);
}

TEST_F(ControlClients, AKeyThatExpiresPartWayThroughAClaimLosesNoOther) {
  make(1);
  const std::string oldest = claim.claim().ids(0);
  claim.Clear();
  world.run_for(30s);
  make(long_claim);
  v1::Request with_oldest = claim_with(1);
  with_oldest.mutable_claim()->add_ids(oldest);
  const ClientId client = ask_and_pause(holder, with_oldest);
  world.run_for(35s);
  resume(holder);
  EXPECT_EQ(holder.take_replies(client).back().failure().code(), v1::Failure::CODE_UNKNOWN_KEY);
  EXPECT_EQ(claim_all(2), long_claim);
}

TEST_F(ControlClients, AReleaseThatCannotBeWrittenIsMadeLater) {
  make(long_claim);
  const ClientId client = ask_and_pause(holder, claim_with(1));
  holder.limit_writes(0);
  holder.hang_up(client);
  world.run_for(5s);
  holder.write_limit.reset();
  world.run_for(5s);
  EXPECT_EQ(holder.report().unclaimed(), long_claim);
}

TEST_F(ControlClients, AFailedWriteSendsNothingToAClientThatHasAskedNothing) {
  const ClientId answered = maker.ask(new_request(1));
  ASSERT_TRUE(world.run_until([&] { return !maker.take_replies(answered).empty(); }, 5s));
  maker.limit_writes(0);
  const ClientId waiting = maker.ask(rotate_request());
  world.run_for(1s);
  EXPECT_TRUE(maker.take_replies(waiting).at(0).has_failure());
  EXPECT_TRUE(maker.take_replies(answered).empty());
}

TEST_F(ControlClients, NewReplacesTheKeysThatExpiredWhileItsReaderPaused) {
  const Time asked = world.now();
  const ClientId client = ask_and_pause(maker, new_request(100));
  world.run_for(70s);
  std::size_t keys = 0;
  for (const v1::Reply& reply : maker.take_replies(client)) {
    keys += reply.keys_size();
    EXPECT_LT(asked + from_milliseconds(reply.keys(0).claimable_for_ms()), world.now());
  }
  ASSERT_LT(keys, 100U);
  resume(maker);
  world.run_for(5s);
  for (const v1::Reply& reply : maker.take_replies(client)) {
    for (const v1::Key& key : reply.keys()) {
      ++keys;
      EXPECT_GT(asked + from_milliseconds(key.claimable_for_ms()), world.now());
      EXPECT_EQ(holder.call(claim_request(key.id(), 1)).keys_size(), 1);
    }
  }
  EXPECT_EQ(keys, 100U);
}

TEST_F(ControlClients, AWatcherHearsOnTimeThatTheKeyHasLapsed) {
  const ClientId watcher = maker.ask(watch_request(maker));
  world.kill(1);
  world.run_for(178s);
  EXPECT_TRUE(maker.take_replies(watcher).empty());
  world.run_for(1300ms);
  EXPECT_EQ(maker.take_replies(watcher).at(0).keys_size(), 0);
}

TEST_F(ControlClients, WaitingClientsAddNoWorkToAGetAndAllHearOfARotation) {
  const auto work_of_get = [&] {
    const std::size_t before = maker.clock_readings();
    EXPECT_EQ(maker.call(get_request()).keys_size(), 1);
    return maker.clock_readings() - before;
  };
  const std::size_t idle = work_of_get();
  std::vector<ClientId> watchers(1000);
  for (ClientId& watcher : watchers) watcher = maker.ask(watch_request(maker));
  EXPECT_EQ(work_of_get(), idle);
  maker.ask(rotate_request());
  world.run_for(1s);
  for (const ClientId watcher : watchers) {
    ASSERT_EQ(maker.take_replies(watcher).at(0).keys(0).id(), maker.report().key_id());
  }
}

}  // namespace
}  // namespace treekey::testing
