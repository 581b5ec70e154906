// How a leader paces and confirms many agreements that run at once.

#include <gtest/gtest.h>

#include <algorithm>
#include <deque>
#include <set>

#include "common/protocol/agreement.hpp"
#include "common/protocol/framing.hpp"
#include "tests/sim/world.hpp"

namespace treekey::testing {
namespace {

using namespace std::chrono_literals;
using Messages = std::vector<v1::PeerMessage>;

class Bulk : public ::testing::Test {
 protected:
  static constexpr std::uint32_t keys = 600;

  void bring_up(Duration one_way) {
    world.least_delay = world.most_delay = one_way;
    world.start(0);
    world.start(1);
    world.run_for(2s);
    ASSERT_EQ(leader.report().state(), "up");
  }

  /// Shows `see` each of the node's writes from now on.
  static void overhear(Node& node, const std::function<void(LinkId, const Messages&)>& see) {
    node.on_send = [see, send = node.on_send](LinkId link, ByteView bytes) {
      Messages messages;
      FrameReader reader;
      v1::PeerMessage message;
      for (ByteView rest = bytes; reader.read(rest, message);) messages.push_back(message);
      see(link, messages);
      send(link, bytes);
    };
  }

  /// Each of those writes follows a commit.
  std::size_t writes_that_confirm_an_order() {
    std::size_t writes = 0;
    overhear(leader, [&](LinkId, const Messages& messages) {
      writes += std::ranges::any_of(messages, &v1::PeerMessage::has_confirm) ? 1 : 0;
    });
    leader.ask(new_request(keys));
    EXPECT_TRUE(world.run_until([&] { return follower.report().unclaimed() == keys; }, 60s));
    return writes;
  }

  /// Collects in `batches` the batch of each agreement that the leader starts from now on.
  void record_batches() {
    overhear(leader, [&](LinkId, const Messages& messages) {
      for (const v1::PeerMessage& each : messages) {
        if (each.inputs().batch() != 0) batches.insert(each.inputs().batch());
      }
    });
  }

  std::set<std::uint32_t> batches;
  World world{1};
  Node& leader = world.node(0);
  Node& follower = world.node(1);
};

TEST_F(Bulk, OnAFastPathKeysAreConfirmedInGroups) {
  bring_up(50us);
  EXPECT_LT(writes_that_confirm_an_order(), keys / 10);
}

TEST_F(Bulk, OnlyManyKeysAtOnceTakeTheBatchThatCostsMostRoundTrips) {
  bring_up(500us);
  record_batches();
  leader.ask(new_request(1));
  ASSERT_TRUE(world.run_until([&] { return follower.report().unclaimed() == 1; }, 60s));
  EXPECT_EQ(std::exchange(batches, {}), std::set<std::uint32_t>{32});
  leader.ask(new_request(keys));
  ASSERT_TRUE(world.run_until([&] { return follower.report().unclaimed() == keys + 1; }, 60s));
  EXPECT_EQ(batches, std::set<std::uint32_t>{16});
}

TEST_F(Bulk, AMachineWithDeeperWeightsTakesALargerBatch) {
  leader.settings.machine = follower.settings.machine = Settings();
  bring_up(500us);
  record_batches();
  leader.ask(new_request(100));
  ASSERT_TRUE(world.run_until([&] { return follower.report().unclaimed() == 100; }, 60s));
  EXPECT_EQ(batches, std::set<std::uint32_t>{24});
}

TEST_F(Bulk, OnASlowPathNoKeyWaitsForAnother) {
  bring_up(2ms);
  EXPECT_EQ(writes_that_confirm_an_order(), keys);
}

TEST_F(Bulk, AMessageAboutAnAgreementThatWaitsForItsGroupIsRefused) {
  bring_up(50us);
  std::deque<v1::PeerMessage> travelling;
  LinkId link{};
  bool answered = false;
  bool sent = false;
  overhear(follower, [&](LinkId id, const Messages& messages) {
    link = id;
    travelling.insert(travelling.end(), messages.begin(), messages.end());
  });
  overhear(leader, [&](LinkId, const Messages&) { answered = true; });
  world.after_frame = [&](int side) {
    if (side != 0 || sent) return;
    const v1::PeerMessage arrived = travelling.front();
    travelling.pop_front();
    answered = false;
    leader.settle();
    if (answered || !arrived.has_outputs()) return;
    v1::PeerMessage abort;
    abort.mutable_abort()->set_agreement(arrived.outputs().agreement());
    std::string frame;
    append_frame(abort, frame);
    leader.receive(link, as_bytes(frame));
    sent = true;
  };
  leader.ask(new_request(keys));
  ASSERT_TRUE(world.run_until([&] { return sent; }, 1s));
  EXPECT_NE(leader.report().last_error().find("it is the leader's turn"), std::string::npos);
}

}  // namespace
}  // namespace treekey::testing
