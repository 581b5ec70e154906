#include "daemon/net/gate.hpp"

#include <gtest/gtest.h>

namespace treekey {
namespace {

TEST(Gate, AFloodFromOneSourcePushesOutOnlyItsOwnOldest) {
  Gate gate;
  EXPECT_FALSE(gate.admit(LinkId{1}, "peer"));
  for (std::uint64_t id = 2; id < 1000; ++id) {
    const std::optional<LinkId> dropped = gate.admit(LinkId{id}, "flood");
    EXPECT_TRUE(id < 2 + Gate::max_per_source ? !dropped
                                              : dropped == LinkId{id - Gate::max_per_source});
  }
}

TEST(Gate, AtTheOverallLimitTheBusiestSourceLosesItsOldest) {
  Gate gate(4);
  std::uint64_t id = 0;
  for (const char* source : {"peer", "a", "b", "b"}) EXPECT_FALSE(gate.admit(LinkId{++id}, source));
  EXPECT_TRUE(gate.admit(LinkId{++id}, "c") == LinkId{3});
  gate.release(LinkId{2});
  EXPECT_FALSE(gate.admit(LinkId{++id}, "d"));
}

}  // namespace
}  // namespace treekey
