#include <gtest/gtest.h>

#include <algorithm>
#include <unordered_set>

#include "common/crypto/random.hpp"
#include "daemon/store/key_ring.hpp"
#include "daemon/store/sqlite.hpp"
#include "tests/sim/write_limit.hpp"
#include "tests/support/expect.hpp"
#include "tests/support/temporary.hpp"

namespace treekey {
namespace {

using namespace std::chrono_literals;

class Storing : public ::testing::Test {
 protected:
  void SetUp() override {
    store.emplace(file, "boot");
    ring.emplace(*store, StoredPair{.record = {.name = "bob"}});
    store->put(ring->record());
  }

  KeyId add(KeyState state = KeyState::held) {
    Secret root(Root::size);
    random.fill_secret(root.writable());
    last_root = as_chars(root.bytes());
    return ring->add(Root(std::move(root)), state, now, {2min, 10min});
  }

  void close() {
    store->commit();
    ring.reset();
    store.reset();
  }

  /// The store and its journal.
  [[nodiscard]] std::string contents() const {
    std::string all;
    for (const auto& entry : std::filesystem::directory_iterator(folder.path())) {
      all += as_chars(read_file(entry.path(), 1 << 28).bytes);
    }
    return all;
  }

  void expect_refused_untouched(std::string_view cause) const {
    const std::string before = contents();
    EXPECT_FAILS_WITH(Store(file, "boot").load(), cause);
    EXPECT_TRUE(contents() == before);
  }

  /// Replaces the store with a sample from tests/data, whose boot ID is "boot".
  void install(const std::string& sample) {
    close();
    write_file(file, read_file("tests/data/" + sample, 1 << 20).bytes);
  }

  [[nodiscard]] std::string query(const std::string& sql) const {
    return sqlite::Database(file).query_text(sql);
  }

  testing::TemporaryFolder folder;
  Path file = folder.path() / "keys.db";
  SeededRandom random{6};
  Time now{1h};
  std::string last_root;
  std::optional<Store> store;
  std::optional<KeyRing> ring;
};

TEST_F(Storing, NoPieceOfAnErasedRootStaysInTheFiles) {
  std::vector<std::pair<KeyId, std::string>> live;
  std::vector<std::string> erased;
  for (int round = 0; round < 30; ++round) {
    for (int i = 0; i < 200; ++i) {
      const KeyId id = add();
      live.emplace_back(id, last_root);
      ring->assign(id, {std::string(random.below(256), 'x'), 256}, now, 10min);
    }
    store->commit();
    for (int i = 0; i < 150; ++i) {
      std::swap(live[random.below(live.size())], live.back());
      ring->discard(live.back().first);
      erased.push_back(live.back().second);
      live.pop_back();
    }
    store->commit();
  }
  const std::string all = contents();
  std::unordered_set<std::string_view> pieces;
  for (std::size_t i = 0; i < all.size(); ++i) pieces.insert(std::string_view(all).substr(i, 8));
  const auto found = [&](std::string_view root) {
    return pieces.contains(root.substr(0, 8)) || pieces.contains(root.substr(24));
  };
  EXPECT_EQ(std::ranges::count_if(erased, found), 0);
  EXPECT_TRUE(std::ranges::all_of(live, found, &decltype(live)::value_type::second));
}

TEST_F(Storing, OnlyWhatWasCommittedComesBack) {
  const KeyId kept = add();
  store->commit();
  add();
  ring.reset();
  store.emplace(file, "boot");
  const auto peers = store->load();
  ASSERT_EQ(peers.at("bob").keys.size(), 1U);
  EXPECT_EQ(peers.at("bob").keys[0].id, kept);
}

TEST_F(Storing, AnotherBootWipesIt) {
  add();
  close();
  EXPECT_TRUE(Store(file, "another boot").load().empty());
  EXPECT_EQ(contents().find(last_root), std::string::npos);
}

TEST_F(Storing, NoDamageToAStoreOfAnEarlierBootStopsIt) {
  for (int i = 0; i < 500; ++i) add();
  close();
  const std::string sound = contents();
  std::vector<std::string> torn{sound.substr(0, sound.size() / 2), sound.substr(0, 50)};
  for (std::size_t page = 0; page < sound.size(); page += 4096) {
    torn.push_back(std::string(sound).replace(page, 4096, 4096, '\0'));
  }
  for (const std::string& damaged : torn) {
    write_file(file, as_bytes(damaged));
    EXPECT_TRUE(Store(file, "another boot", true).load().empty());
    EXPECT_EQ(contents().find(last_root), std::string::npos);
  }
}

TEST_F(Storing, TheRecordedBootOutweighsHowOldTheStoreLooks) {
  close();
  sqlite::Database(file).execute("PRAGMA user_version = 3");
  EXPECT_FAILS_WITH(Store(file, "boot", true), "It is left as it is");
  EXPECT_TRUE(Store(file, "another boot", false).load().empty());
}

TEST_F(Storing, AnotherProgramsDatabaseIsNeverReplaced) {
  close();
  sqlite::Database(file).execute("PRAGMA application_id = 7");
  EXPECT_FAILS_WITH(Store(file, "another boot", true), "another program's database");
}

TEST_F(Storing, AWeakKeyThatAnOldLinkFinishesLateEntersNeitherPool) {
  ring->keep_only_post_quantum(true);
  ring->enter_pool(add(KeyState::pooled));
  EXPECT_EQ(ring->pool_size(), 0U);
  EXPECT_EQ(ring->assign(add(), {}, now, 10min), v1::Assigned::RESULT_UNKNOWN);
}

TEST_F(Storing, ANewerStoreIsLeftAlone) {
  close();
  sqlite::Database(file).execute("PRAGMA user_version = 3");
  expect_refused_untouched("schema version 3, from a newer treekey");
}

TEST_F(Storing, ADamagedStoreIsLeftAlone) {
  for (int i = 0; i < 500; ++i) add();
  close();
  const std::string sound = contents();
  std::string flipped = sound;
  flipped[flipped.find(last_root)] ^= 1;
  for (const std::string& damaged :
       {flipped, sound.substr(0, sound.size() / 2), std::string(5000, 'x')}) {
    write_file(file, as_bytes(damaged));
    expect_refused_untouched("It is left as it is");
  }
}

// tests/data/store-v1.db was written by schema version 1 and must open in every later one.
TEST_F(Storing, AStoreOfVersionOneOpensWhole) {
  close();
  write_file(file, read_file("tests/data/store-v1.db", 1 << 20).bytes);
  store.emplace(file, "boot");
  ring.emplace(*store, std::move(store->load().at("bob")));
  ASSERT_NE(ring->current(now), nullptr);
  EXPECT_EQ(ring->current(now)->id, ring->current(now)->root.id());
  EXPECT_EQ(ring->current(now + 3min), nullptr);
  EXPECT_EQ(ring->pool_size(), 1U);
  EXPECT_EQ(ring->unclaimed(), 1U);
}

// Each sample has one key in each of the five states, from a link with a PSK. The assigned and the
// claimed key have the label "mail", and the claim's token is 16 bytes of 7.
class EachSchema : public Storing, public ::testing::WithParamInterface<const char*> {};

INSTANTIATE_TEST_SUITE_P(Samples, EachSchema, ::testing::Values("store-v1-psk.db", "store-v2.db"));

TEST_P(EachSchema, OpensWholeAndHasTodaysTablesAfterwards) {
  close();
  const std::string list_tables =
      "SELECT group_concat(sql) FROM (SELECT sql FROM sqlite_master ORDER BY name)";
  const std::string todays_tables = query(list_tables);
  write_file(file, read_file(Path("tests/data") / GetParam(), 1 << 20).bytes);
  ClaimToken token;
  token.fill(7);
  for (int opening = 0; opening < 2; ++opening) {
    const StoredPair pair = std::move(Store(file, "boot").load().at("alice"));
    std::set<KeyState> states;
    for (const KeyRecord& key : pair.keys) {
      states.insert(key.state);
      const bool unassigned = key.state == KeyState::pooled || key.state == KeyState::held;
      EXPECT_EQ(key.id, key.root.id());
      EXPECT_EQ(key.id == pair.record.current_id, key.state == KeyState::rotating);
      EXPECT_EQ(key.use.label(), key.state >= KeyState::assigned ? "mail" : "");
      EXPECT_EQ(key.token, key.state == KeyState::claimed ? token : ClaimToken());
      EXPECT_TRUE(key.post_quantum || !unassigned);
    }
    EXPECT_EQ(pair.keys.size(), 5U);
    EXPECT_EQ(states.size(), 5U);
  }
  EXPECT_EQ(query("PRAGMA user_version"), "2");
  EXPECT_EQ(query(list_tables), todays_tables);
}

TEST_F(Storing, AMigrationTakesNoKeyOfAClassicalLinkForPostQuantum) {
  install("store-v1.db");
  store.emplace(file, "boot");
  ring.emplace(*store, std::move(store->load().at("bob")));
  ring->keep_only_post_quantum(true);
  EXPECT_EQ(ring->pool_size(), 0U);
  EXPECT_EQ(ring->unclaimed(), 1U);
}

TEST_F(Storing, AMigrationThatFailsAtAnyWriteLosesNothing) {
  install("store-v1-psk.db");
  const std::string old_store = contents();
  int failures = 0;
  for (std::size_t limit = 0; limit < 2 * old_store.size(); limit += 2048) {
    write_file(file, as_bytes(old_store));
    try {
      const testing::WriteLimit full_disk(file, limit);
      const Store migrated(file, "boot");
    } catch (const Error&) {
      ++failures;
    }
    ASSERT_EQ(Store(file, "boot").load().at("alice").keys.size(), 5U) << limit;
  }
  EXPECT_GT(failures, 5);
}

TEST_F(Storing, ADamagedOldStoreIsNotMigrated) {
  install("store-v1-psk.db");
  sqlite::Database(file).execute("UPDATE keys SET expires = expires + 1 WHERE state = 4");
  expect_refused_untouched("a record is damaged");
}

TEST_F(Storing, AnOldStoreOfAnEarlierBootIsEmptied) {
  install("store-v1-psk.db");
  const std::string root = query("SELECT root FROM keys JOIN roots USING (slot)");
  ASSERT_NE(contents().find(root), std::string::npos);
  EXPECT_TRUE(Store(file, "another boot").load().empty());
  EXPECT_EQ(contents().find(root), std::string::npos);
}

TEST_F(Storing, APairKeepsItsKeysWhenItsCredentialsChange) {
  const KeyId key = add();
  PairRecord pair = ring->record();
  pair.credentials = {Digest{9}, Digest{8}};
  store->put(pair);
  close();
  const StoredPairs pairs = Store(file, "boot").load();
  EXPECT_EQ(pairs.at("bob").record.credentials, pair.credentials);
  EXPECT_EQ(pairs.at("bob").keys.at(0).id, key);
}

TEST_F(Storing, AClaimTakesAllOrNone) {
  const std::vector<KeyId> ids{add(), add(), add()};
  ring->assign(ids[0], {}, now, 10min);
  ring->assign(ids[1], {}, now, 10min);
  EXPECT_FAILS_WITH(ring->claim(ids, "", {1}, now), "no one-time key " + to_string(ids[2]));
  EXPECT_FAILS_WITH(ring->claim(std::vector{ids[0], ids[0]}, "", {1}, now), "named twice");
  EXPECT_EQ(ring->unclaimed(), 2U);
  ring->claim(std::span(ids).first(2), "", {2}, now);
  EXPECT_EQ(ring->unclaimed(), 0U);
}

TEST_F(Storing, AKeyIsAssignedOnceAndOnlyIfItIsThePeers) {
  const KeyId held = add();
  EXPECT_EQ(ring->assign(held, {}, now, 10min), v1::Assigned::RESULT_STORED);
  for (const KeyId& id : {held, add(KeyState::pooled), add(KeyState::rotating)}) {
    EXPECT_EQ(ring->assign(id, {"other", 256}, now, 10min), v1::Assigned::RESULT_UNKNOWN);
  }
}

TEST_F(Storing, PastTheLimitOfUnclaimedKeysMoreAreRefusedAndNoneIsEvicted) {
  const KeyId first = add();
  ring->assign(first, {}, now, 10min);
  for (int i = 1; i < 100'000; ++i) {
    ASSERT_EQ(ring->assign(add(), {}, now, 10min), v1::Assigned::RESULT_STORED);
  }
  EXPECT_EQ(ring->assign(add(), {}, now, 10min), v1::Assigned::RESULT_TOO_MANY_UNCLAIMED);
  ring->claim({&first, 1}, "", {1}, now);
  ring->acknowledge({&first, 1}, {1});
  EXPECT_EQ(ring->assign(add(), {}, now, 10min), v1::Assigned::RESULT_STORED);
}

}  // namespace
}  // namespace treekey
