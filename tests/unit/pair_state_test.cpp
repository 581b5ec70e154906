#include <gtest/gtest.h>

#include "common/config/state_format.hpp"
#include "common/util/encoding.hpp"
#include "common/util/text.hpp"
#include "tests/sim/node.hpp"
#include "tests/support/expect.hpp"

namespace treekey::testing {
namespace {

constexpr PublicKey first_key{{1}};
constexpr PublicKey second_key{{2}};
constexpr PublicKey third_key{{3}};

std::string text_of(const PairState& state) { return std::string(view(format_state(state))); }

/// A pair that was configured with first_key and PSK 1, and has learnt and moved to second_key and
/// PSK 2.
class ChangedPair : public ::testing::Test {
 protected:
  ChangedPair() {
    state.reconfigure(config);
    state.key.next = second_key;
    state.psk.next = test_psk(2);
    state.key.move_on_to(second_key);
    state.psk.move_on_to(test_psk(2));
  }

  void restart() {
    const std::string text = text_of(state);
    state = text.empty() ? PairState() : parse_state(as_bytes(text), "file");
    state.reconfigure(config);
  }

  PeerConfig config{.public_key = first_key, .psk = test_psk(1)};
  PairState state;
};

TEST_F(ChangedPair, TheRetiredValuesInTheConfigurationOpenNothing) {
  restart();
  EXPECT_TRUE(state.is_outdated());
  EXPECT_FALSE(state.key.accepts(first_key));
  EXPECT_FALSE(state.psk.accepts(test_psk(1)));
  EXPECT_EQ(to_hex(state.psk.in_use.bytes()), to_hex(test_psk(2).bytes()));
  EXPECT_EQ(text_of(state).find(to_base64(test_psk(1).bytes())), std::string::npos);
}

TEST_F(ChangedPair, NeedsNoFileOnceTheConfigurationHasTheValuesInUse) {
  config = {.public_key = second_key, .psk = test_psk(2)};
  restart();
  EXPECT_EQ(text_of(state), "");
}

TEST_F(ChangedPair, ReplacingOneCredentialByHandDoesNotBringBackTheOther) {
  config.psk = test_psk(3);
  restart();
  EXPECT_EQ(state.psk.in_use, test_psk(3));
  EXPECT_EQ(state.key.in_use, second_key);
}

TEST_F(ChangedPair, ADeclaredValueThatWasRetiredDoesNotBecomeTheNextAgain) {
  config.next_public_key = second_key;
  restart();
  state.key.next = third_key;
  state.key.move_on_to(third_key);
  restart();
  EXPECT_EQ(state.key.in_use, third_key);
  EXPECT_FALSE(state.key.accepts(second_key));

  config = {.public_key = second_key, .psk = config.psk};  // put in place, late
  restart();
  EXPECT_EQ(state.key.in_use, third_key);
}

TEST_F(ChangedPair, ARevokedValueDoesNotComeBackFromItsDeclaration) {
  config.next_psk = test_psk(2);
  restart();
  config.psk = test_psk(3);
  for (int starts = 0; starts < 2; ++starts) {
    restart();
    EXPECT_FALSE(state.psk.accepts(test_psk(2)));
  }
}

TEST_F(ChangedPair, EveryFlippedBitAndEveryCutIsNoticedOrChangesNothing) {
  state.key.next = third_key;
  state.psk.next = test_psk(3);
  state.renewing_psk = true;
  state.acknowledged = third_key;
  const std::string whole = text_of(state);
  std::size_t refused = 0;
  const auto check = [&](const std::string& damaged) {
    try {
      EXPECT_EQ(text_of(parse_state(as_bytes(damaged), "file")), whole);
    } catch (const Error&) {
      ++refused;
    }
  };
  for (std::size_t i = 0; i < whole.size(); ++i) {
    check(whole.substr(0, i));
    for (int bit = 0; bit < 8; ++bit) {
      std::string flipped = whole;
      flipped[i] = static_cast<char>(flipped[i] ^ (1 << bit));
      check(flipped);
    }
  }
  EXPECT_GT(refused, 8 * whole.size());
}

TEST(StateFile, ANewerVersionIsNamedWhateverFollows) {
  EXPECT_FAILS_WITH(parse_state(as_bytes("version 2\nanything"), "file"), "newer version");
  EXPECT_FAILS_WITH(parse_state(as_bytes("version 1\nanything"), "file"), "damaged");
}

// Files in this form are on users' disks, so it must go on being read.
TEST(StateFile, TheSampleOfVersion1Opens) {
  const FileContent file = read_file("tests/data/state-v1.state", 4096);
  const PairState state = parse_state(file.bytes, "file");
  EXPECT_EQ(state.key.in_use.bytes[0], 3);
  EXPECT_EQ(state.key.next.value().bytes[0], 4);
  EXPECT_EQ(state.psk.in_use.bytes()[0], 5);
  EXPECT_EQ(state.psk.next.value().bytes()[0], 6);
  EXPECT_EQ(text_of(state), as_chars(file.bytes));
}

}  // namespace
}  // namespace treekey::testing
