// TREEKEY_SCHEDULES sets how many schedules each test runs, and TREEKEY_FIRST_SEED where it starts.

#include <gtest/gtest.h>

#include <cstdlib>
#include <iostream>

#include "tests/sim/schedule.hpp"

namespace treekey::testing {
namespace {

std::uint64_t setting(const char* name, std::uint64_t usual) {
  const char* wanted = std::getenv(name);
  return wanted != nullptr ? std::stoull(wanted) : usual;
}

std::uint64_t schedules() { return setting("TREEKEY_SCHEDULES", 150); }
std::uint64_t first_seed() { return setting("TREEKEY_FIRST_SEED", 0); }

struct Totals {
  std::uint64_t runs = 0, faults = 0, keys = 0;

  void add(const Verdict& verdict) {
    ++runs;
    faults += verdict.faults;
    keys += verdict.keys_checked;
  }

  ~Totals() { std::cout << runs << " schedules, " << faults << " faults, " << keys << " keys\n"; }
};

TEST(Simulation, ThePromiseHoldsUnderRandomFaults) {
  Totals totals;
  for (std::uint64_t seed = first_seed(); totals.runs < schedules(); ++seed) {
    const Verdict verdict = run({.seed = seed});
    ASSERT_EQ(verdict.violation, "") << "seed " << seed;
    totals.add(verdict);
  }
  EXPECT_GT(totals.faults, totals.runs);
  EXPECT_GT(totals.keys, 4 * totals.runs);
}

// Each pass over a seed's messages shifts the kinds of fault by one, so `fault_kinds` passes put
// every kind at every boundary.
TEST(Simulation, ThePromiseHoldsWithAFaultAtEveryMessageBoundary) {
  Totals totals;
  for (std::uint64_t pass = 0; totals.runs < schedules(); ++pass) {
    const std::uint64_t seed = first_seed() + pass / fault_kinds;
    const Verdict calm = run({.seed = seed, .frame = ~std::uint64_t{0}});
    ASSERT_EQ(calm.violation, "") << "seed " << seed;
    for (std::uint64_t frame = 0; frame < calm.frames; ++frame) {
      const auto fault = static_cast<Fault>((frame + pass) % fault_kinds);
      const Verdict verdict = run({.seed = seed, .frame = frame, .fault = fault});
      ASSERT_EQ(verdict.violation, "") << "pass " << pass << ", frame " << frame;
      ASSERT_EQ(verdict.faults, 1U);
      totals.add(verdict);
    }
  }
}

TEST(Simulation, NoticesAStoreThatForgets) {
  int noticed = 0;
  for (std::uint64_t seed = 0; seed < 20; ++seed) {
    noticed += run({.seed = seed, .sabotage = true}).violation.find("missing") != std::string::npos;
  }
  EXPECT_GT(noticed, 0);
}

}  // namespace
}  // namespace treekey::testing
