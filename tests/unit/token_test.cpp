#include "common/config/token.hpp"

#include <gtest/gtest.h>

#include <functional>
#include <numeric>

#include "common/config/state_format.hpp"
#include "common/util/encoding.hpp"
#include "common/util/text.hpp"
#include "tests/support/expect.hpp"

namespace treekey::testing {
namespace {

/// From "Vectors for an invitation" in docs/reference/protocol.md, as are the other values here.
constexpr std::string_view vector_token =
    "treekey1-00572b404142434445464748494a4b4c4d4e4f505152535455565758595a5b5c5d5e5f0a05616c696"
    "3651212616c6963652e6578616d706c653a3734323312125b323030313a6462383a3a315d3a373432331a204fd"
    "099ccd47d7893dfe9ec24414ecb0d9b5420232aad30d91c465be33cbe65c42080a4a7da06e9ead8b363401302";
constexpr std::size_t prefix_size = 9;

Secret bytes_from(std::uint8_t first) {
  Secret bytes(32);
  std::iota(bytes.writable().begin(), bytes.writable().end(), first);
  return bytes;
}

Token token_of_vectors() {
  return {.secret = bytes_from(64),
          .inviter_key = Identity(bytes_from(160)).public_key(),
          .expires = WallTime(std::chrono::seconds(1'800'000'000)),
          .inviter_name = "alice",
          .addresses = {"alice.example:7423", "[2001:db8::1]:7423"}};
}

std::string reformatted(std::string_view text) {
  return std::string(view(format_token(parse_token(text))));
}

TEST(Token, ItIsWrittenAndReadAsTheVectorsSay) {
  EXPECT_EQ(view(format_token(token_of_vectors())), vector_token);
  EXPECT_EQ(reformatted(vector_token), vector_token);
  EXPECT_EQ(format_time(parse_token(vector_token).expires), "2027-01-15T08:00:00Z");
}

TEST(Token, ItsKeysAreThoseOfTheVectors) {
  const Token token = token_of_vectors();
  const InvitationKeys keys(token.secret.bytes(), token.inviter_key);
  EXPECT_EQ(keys.id, "6136c0a5a0def176");
  EXPECT_EQ(to_hex(keys.identity->public_key().bytes),
            "fa1bac466052525506efc102c26cfb7cec1b57129494de37cbae8b2621001a27");
  EXPECT_EQ(to_hex(keys.psk.bytes()),
            "18f046b232e14c91cbcc804cbcb2fdeff46924b7a12cdcc9e53321a2fe3c1505");
  const Psk pair_psk = LinkKeys(bytes_from(0).bytes(), keys.psk.bytes())
                           .pair_psk(token.inviter_key, Identity(bytes_from(128)).public_key());
  EXPECT_EQ(to_hex(pair_psk.bytes()),
            "052a8551a447383ca26d3ffee8f1043888a85011b55a7a05a5594fa8d2b9d176");
}

TEST(Token, ItMayBeWrappedAtAnyPlace) {
  for (const std::string_view line_end :
       {"\n", "\r\n> > ", "=\r\n", " \\\n\t", "`\n`", "-\n", "\u200b"}) {
    for (std::size_t at = 0; at <= vector_token.size(); ++at) {
      const std::string mail =
          fmt::format("Run this on treekey1-db:\n  \"{}{}{}\".\nBe quick, 1 h!",
                      vector_token.substr(0, at), line_end, vector_token.substr(at));
      ASSERT_EQ(reformatted(mail), vector_token) << at;
    }
  }
}

TEST(Token, EveryShorterPartIsCutShort) {
  for (std::size_t size = prefix_size; size < vector_token.size(); ++size) {
    EXPECT_FAILS_WITH(parse_token(vector_token.substr(0, size)), "cut short") << size;
  }
}

TEST(Token, EveryChangedOrAddedCharacterIsDamage) {
  for (std::size_t at = prefix_size; at <= vector_token.size(); ++at) {
    for (const char wrong : {'0', 'e', 'x'}) {
      std::string text(vector_token);
      EXPECT_FAILS_WITH(parse_token(std::string(text).insert(at, 1, wrong)), "damaged") << at;
      if (at == text.size() || std::exchange(text[at], wrong) == wrong) continue;
      EXPECT_FAILS_WITH(parse_token(text), "damaged") << at;
    }
  }
}

TEST(Token, OtherInputIsNamedForWhatItIs) {
  Token other = token_of_vectors();
  other.secret = bytes_from(0);
  EXPECT_FAILS_WITH(parse_token(""), "no token");
  EXPECT_FAILS_WITH(parse_token("sudo: treekey: command not found"), "no token");
  EXPECT_FAILS_WITH(parse_token("treekey2-AnyThing_else"), "newer version");
  EXPECT_FAILS_WITH(parse_token(fmt::format("{}\n> {}", view(format_token(other)), vector_token)),
                    "more than one token");
  EXPECT_EQ(reformatted(fmt::format("{0}\n> {0}", vector_token)), vector_token);
}

TEST(Token, ItIsMaskedInAMessage) {
  EXPECT_EQ(printable(fmt::format("at {}", vector_token)), "at treekey1-...");
  EXPECT_EQ(printable("treekey1-db and treekey-0123456789ab"),
            "treekey1-db and treekey-0123456789ab");
}

TEST(Token, TheStateOfAnOpenInvitationOpensAsItWasWritten) {
  for (const std::string side : {"inviter", "joiner"}) {
    const Path file = fmt::format("tests/data/state-v1-{}.state", side);
    const FileContent sample = read_file(file, 4096);
    PairState state = parse_state(sample.bytes, side);
    state.reconfigure({.invitation = "6136c0a5a0def176"});
    EXPECT_EQ(state.open_invitation.value().is_on_joiner(), side == "joiner");
    EXPECT_EQ(state.is_bound(), side == "inviter");
    EXPECT_EQ(view(format_state(state)), as_chars(sample.bytes));
    state.reconfigure({.invitation = "0000000000000001"});
    EXPECT_TRUE(state.is_lost());
  }
}

TEST(Token, AStateThatNoJoinCouldLeaveIsDamagedWhateverItsChecksum) {
  const FileContent sample = read_file("tests/data/state-v1-inviter.state", 4096);
  const auto expect_damaged = [&](const std::function<void(PairState&)>& spoil) {
    PairState state = parse_state(sample.bytes, "file");
    spoil(state);
    EXPECT_FAILS_WITH(parse_state(as_bytes(view(format_state(state))), "file"), "damaged");
  };
  const Psk without_secret = Psk::with_id({1});
  expect_damaged([&](PairState& open) { open.psk = {without_secret, without_secret}; });
  expect_damaged([&](PairState& lost) {
    lost = {.psk = {without_secret, without_secret}, .renewing_psk = true, .invitation = "01"};
  });
  expect_damaged([](PairState& bound) { bound.key = {}; });
  expect_damaged([](PairState& open) { open.open_invitation.value().expires = WallTime::max(); });
  expect_damaged([](PairState& open) { open.open_invitation.value().expires = WallTime::min(); });
}

}  // namespace
}  // namespace treekey::testing
