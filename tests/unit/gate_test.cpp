#include "common/net/gate.hpp"

#include <gtest/gtest.h>

namespace treekey {
namespace {

TEST(Gate, AFloodFromOneSourcePushesOutOnlyItsOwnOldest) {
  Gate gate;
  EXPECT_FALSE(gate.admit(Gate::Id{1}, "peer"));
  for (std::uint64_t id = 2; id < 1000; ++id) {
    const std::optional<Gate::Id> dropped = gate.admit(Gate::Id{id}, "flood");
    EXPECT_TRUE(id < 2 + Gate::max_per_source ? !dropped
                                              : dropped == Gate::Id{id - Gate::max_per_source});
  }
}

TEST(Gate, AtTheOverallLimitTheBusiestSourceLosesItsOldest) {
  Gate gate(4);
  std::uint64_t id = 0;
  for (const char* source : {"peer", "a", "b", "b"})
    EXPECT_FALSE(gate.admit(Gate::Id{++id}, source));
  EXPECT_TRUE(gate.admit(Gate::Id{++id}, "c") == Gate::Id{3});
  gate.release(Gate::Id{2});
  EXPECT_FALSE(gate.admit(Gate::Id{++id}, "d"));
}

}  // namespace
}  // namespace treekey
