// TREEKEY_SCHEDULES sets how many schedules each test runs, and TREEKEY_FIRST_SEED where it starts.

#include <gtest/gtest.h>

#include <iostream>

#include "tests/sim/schedule.hpp"
#include "tests/support/environment.hpp"

namespace treekey::testing {
namespace {

std::uint64_t schedules() { return number_from_environment("TREEKEY_SCHEDULES", 150); }
std::uint64_t first_seed() { return number_from_environment("TREEKEY_FIRST_SEED", 0); }

struct Totals {
  std::uint64_t runs = 0, faults = 0, keys = 0, new_leaders = 0;

  void add(const Verdict& verdict) {
    ++runs;
    faults += verdict.faults;
    keys += verdict.keys_checked;
    new_leaders += verdict.leader_changed ? 1 : 0;
  }

  ~Totals() {
    std::cout << runs << " schedules, " << faults << " faults, " << keys << " keys, " << new_leaders
              << " new leaders\n";
  }
};

void run_with_random_faults(bool changes, Totals& totals) {
  for (std::uint64_t seed = first_seed(); totals.runs < schedules(); ++seed) {
    const Verdict verdict = run({.seed = seed, .changes = changes});
    ASSERT_EQ(verdict.violation, "") << "seed " << seed;
    totals.add(verdict);
  }
}

// Each pass over a seed's messages shifts the kinds of fault by one, so as many passes as there are
// kinds put every kind at every boundary.
void run_with_a_fault_at_every_boundary(bool changes) {
  const std::span<const Fault> faults = Schedule{.changes = changes}.faults();
  Totals totals;
  for (std::uint64_t pass = 0; totals.runs < schedules(); ++pass) {
    const std::uint64_t seed = first_seed() + pass / faults.size();
    const Verdict calm = run({.seed = seed, .frame = ~std::uint64_t{0}, .changes = changes});
    ASSERT_EQ(calm.violation, "") << "seed " << seed;
    for (std::uint64_t frame = 0; frame < calm.frames; ++frame) {
      const Fault fault = faults[(frame + pass) % faults.size()];
      const Verdict verdict =
          run({.seed = seed, .frame = frame, .fault = fault, .changes = changes});
      ASSERT_EQ(verdict.violation, "")
          << "seed " << seed << ", frame " << frame << ", fault " << static_cast<int>(fault);
      ASSERT_EQ(verdict.faults, 1U);
      totals.add(verdict);
    }
  }
}

/// Whether any of the first schedules ends in that violation.
bool notices(Sabotage sabotage, bool changes, std::string_view violation) {
  for (std::uint64_t seed = 0; seed < 100; ++seed) {
    const Verdict verdict = run({.seed = seed, .sabotage = sabotage, .changes = changes});
    if (verdict.violation.find(violation) != std::string::npos) return true;
  }
  return false;
}

TEST(Simulation, ThePromiseHoldsUnderRandomFaults) {
  Totals totals;
  run_with_random_faults(false, totals);
  EXPECT_GT(totals.faults, totals.runs);
  EXPECT_GT(totals.keys, 4 * totals.runs);
}

TEST(Simulation, ThePromiseHoldsWithAFaultAtEveryMessageBoundary) {
  run_with_a_fault_at_every_boundary(false);
}

TEST(Simulation, NoticesAStoreThatForgets) {
  EXPECT_TRUE(notices(Sabotage::store_forgets, false, "missing"));
}

TEST(SimulatedChanges, TheInvariantAndThePromiseHoldUnderRandomFaults) {
  Totals totals;
  run_with_random_faults(true, totals);
  EXPECT_GT(totals.faults, totals.runs / 2);
  EXPECT_GT(totals.keys, 4 * totals.runs);
  EXPECT_GT(totals.new_leaders, totals.runs / 4);
}

TEST(SimulatedChanges, TheInvariantAndThePromiseHoldWithAFaultAtEveryMessageBoundary) {
  run_with_a_fault_at_every_boundary(true);
}

TEST(SimulatedChanges, NoticeAStateThatIsNotSynced) {
  EXPECT_TRUE(notices(Sabotage::state_forgets, true, "no credentials in common"));
}

TEST(SimulatedChanges, NoticeASwitchThatDoesNotWait) {
  EXPECT_TRUE(notices(Sabotage::hasty_switch, true, "no credentials in common"));
}

TEST(SimulatedChanges, NoticeAStoreThatForgets) {
  EXPECT_TRUE(notices(Sabotage::store_forgets, true, "missing"));
  EXPECT_TRUE(notices(Sabotage::store_forgets, true, "has a gap"));
}

}  // namespace
}  // namespace treekey::testing
