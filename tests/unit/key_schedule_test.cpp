#include "common/protocol/key_schedule.hpp"

#include <gtest/gtest.h>

#include <numeric>
#include <set>

#include "common/util/encoding.hpp"
#include "common/util/files.hpp"

namespace treekey {
namespace {

Secret counting(std::uint8_t first, std::size_t size) {
  Secret bytes(size);
  std::iota(bytes.writable().begin(), bytes.writable().end(), first);
  return bytes;
}

/// Everything that goes into a key, as in the vectors of docs/reference/protocol.md.
struct Ingredients {
  Secret tls = counting(0, 32);
  Secret psk = counting(32, 32);
  Secret equalized = counting(64, 64);
  Settings settings;
  std::uint64_t agreement = 7;
  KeyKind kind = KeyKind::current;
  KeyUse use;

  [[nodiscard]] LinkKeys link() const { return {tls.bytes(), psk.bytes()}; }
  [[nodiscard]] Root root() const { return link().root(equalized, settings, agreement, kind); }
  /// The start, which would be shared if a longer key merely continued a shorter one.
  [[nodiscard]] std::string key() const { return to_hex(root().key(use).bytes().first(8)); }
};

std::string documented(const std::string& name) {
  const FileContent file = read_file("docs/reference/protocol.md", 1 << 20);
  const std::string_view page = as_chars(file.bytes);
  const std::string row = "\n| " + name + " | `";
  const std::string_view value = page.substr(page.find(row)).substr(row.size());
  return std::string(value.substr(0, value.find('`')));
}

TEST(KeySchedule, MatchesTheDocumentedVectors) {
  const Ingredients given;
  const Root root = given.root();
  std::vector<std::int8_t> weights(180);
  for (int i = 0; i < 180; ++i) weights[i] = static_cast<std::int8_t>(i % 17 - 8);
  EXPECT_EQ(to_hex(given.link().proof(Role::leader)), documented("leader proof"));
  EXPECT_EQ(to_hex(given.link().proof(Role::follower)), documented("follower proof"));
  EXPECT_EQ(to_hex(given.link().tag(Role::follower, 7, 13, weights)), documented("tag"));
  EXPECT_EQ(to_hex(root.secret().bytes()), documented("root"));
  EXPECT_EQ(to_hex(root.confirmation(Role::leader)), documented("leader confirmation"));
  EXPECT_EQ(to_hex(root.confirmation(Role::follower)), documented("follower confirmation"));
  EXPECT_EQ(to_string(root.id()), documented("key ID"));
  EXPECT_EQ(to_hex(root.key({}).bytes()), documented("key, no label, 256 bits"));
  EXPECT_EQ(to_hex(root.key({"wireguard", 128}).bytes()),
            documented("key, label wireguard, 128 bits"));
}

TEST(KeySchedule, MatchesTheDocumentedVectorsOfAChange) {
  const Ingredients given;
  const LinkKeys link = given.link();
  const PublicKey follower = Identity(counting(128, 32)).public_key();
  const PublicKey leader = Identity(counting(160, 32)).public_key();
  const Identity next(counting(192, 32));

  const Announcement announcement{leader, next.public_key(), follower};
  const Digest channel = channel_binding(given.tls.bytes());
  const Signature signature = next.sign(as_bytes(announcement.signed_text(channel)));
  const Digest announce_mac = link.announce_mac(Role::leader, 0, announcement, signature);
  EXPECT_EQ(to_hex(channel), documented("channel"));
  EXPECT_EQ(to_hex(signature), documented("signature"));
  EXPECT_EQ(to_hex(announce_mac), documented("announce MAC"));
  EXPECT_EQ(to_hex(link.answer_mac(Role::follower, announce_mac, 1)),
            documented("answer MAC, announcement stored"));
  EXPECT_EQ(to_hex(link.announce_mac(Role::leader, 1, {leader, std::nullopt, follower}, {})),
            documented("announce MAC, withdrawal"));

  const Digest next_proof =
      LinkKeys(given.tls.bytes(), counting(224, 32).bytes()).proof(Role::leader);
  const Digest renew_mac = link.renew_mac(Role::follower, {leader, next_proof}, {follower});
  EXPECT_EQ(to_hex(next_proof), documented("leader's next_proof"));
  EXPECT_EQ(to_hex(renew_mac), documented("renew MAC"));
  EXPECT_EQ(to_hex(link.answer_mac(Role::leader, renew_mac, 3)),
            documented("answer MAC, renewal refused"));
  EXPECT_EQ(to_hex(link.next_psk(leader, follower).bytes()), documented("next PSK"));
  EXPECT_EQ(to_hex(Psk(counting(32, 32)).id()), documented("PSK ID"));
}

TEST(KeySchedule, TheKeyChangesWithEachIngredientOnItsOwn) {
  using Change = void (*)(Ingredients&);
  const std::vector<Change> changes{
      [](Ingredients& i) { i.equalized.writable().back() ^= 1; },
      [](Ingredients& i) { i.tls.writable().back() ^= 1; },
      [](Ingredients& i) { i.psk.writable().back() ^= 1; },
      [](Ingredients& i) { i.psk = Secret(); },
      [](Ingredients& i) { i.settings = Settings(4, 8, 3, 60); },
      [](Ingredients& i) { i.settings = Settings(3, 9, 3, 60); },
      [](Ingredients& i) { i.settings = Settings(3, 8, 4, 60); },
      [](Ingredients& i) { i.settings = Settings(3, 8, 3, 61); },
      [](Ingredients& i) { i.settings = Settings(3, 8, 3, 60, Rule::random_walk); },
      [](Ingredients& i) { i.agreement = 8; },
      [](Ingredients& i) { i.kind = KeyKind::one_time; },
      [](Ingredients& i) { i.use = KeyUse(std::string(1, '\0'), 256); },
      [](Ingredients& i) { i.use = KeyUse(std::string(255, 'x'), 256); },
      [](Ingredients& i) { i.use = KeyUse("", 8192); }};
  std::set<std::string> keys{Ingredients().key(), Ingredients().key()};
  ASSERT_EQ(keys.size(), 1U);
  for (const Change change : changes) {
    Ingredients changed;
    change(changed);
    EXPECT_TRUE(keys.insert(changed.key()).second) << "change " << keys.size();
  }
}

// OpenSSL's HKDF makes every output that is longer than a block.
TEST(Hkdf, AShortOutputIsTheStartOfALongOne) {
  const Digest key = sha256(as_bytes("key"));
  std::array<std::uint8_t, 100> longest;
  hkdf_expand(key, as_bytes("info"), longest);
  for (std::size_t size = 1; size < longest.size(); ++size) {
    std::vector<std::uint8_t> output(size);
    hkdf_expand(key, as_bytes("info"), output);
    EXPECT_EQ(to_hex(output), to_hex(ByteView(longest).first(size)));
  }
}

// A short output skips setting a key that was the last one, and a long output never does.
TEST(Hkdf, AnOutputDoesNotDependOnTheKeysUsedBefore) {
  std::array<std::uint8_t, 64> longer;
  Digest block;
  for (const std::string_view key : {"ab", "ab", "ac", "ab", "a", "abc", "abc", "abc"}) {
    for (const std::string_view info : {"one", "two"}) {
      hkdf_expand(as_bytes(key), as_bytes(info), longer);
      hkdf_expand(as_bytes(key), as_bytes(info), block);
      EXPECT_EQ(to_hex(block), to_hex(ByteView(longer).first(block.size())));
      // Extract is the same HMAC as Expand's first block, whose input ends with a 1.
      hkdf_extract(as_bytes(key), as_bytes(std::string(info) + '\1'), block);
      EXPECT_EQ(to_hex(block), to_hex(ByteView(longer).first(block.size())));
    }
    if (key == "abc") forget_hash_keys();
  }
}

TEST(KeySchedule, ATagCoversTheRoleTheAgreementTheBatchAndTheWeights) {
  const LinkKeys link = Ingredients().link();
  const std::vector<std::int8_t> w{1, 2, 3};
  const std::vector<std::int8_t> other{1, 2, 4};
  const std::set<Tag> tags{link.tag(Role::follower, 1, 1, w), link.tag(Role::leader, 1, 1, w),
                           link.tag(Role::follower, 2, 1, w), link.tag(Role::follower, 1, 2, w),
                           link.tag(Role::follower, 1, 1, other)};
  EXPECT_EQ(tags.size(), 5U);
}

}  // namespace
}  // namespace treekey
