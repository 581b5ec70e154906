// Calls that overlap on one client or watcher, against the two daemons that test_c_api.py names.

#include <gtest/gtest.h>

#include <array>
#include <atomic>
#include <cstdlib>
#include <thread>

#include "treekey/client.hpp"
#include "treekey/treekey.h"

namespace overlap {
namespace {

using treekey::Client;
using treekey::Key;

constexpr std::chrono::milliseconds patience(60'000);
constexpr std::size_t thread_count = 6;

/// Runs `work` on several threads at once, each with its number.
void on_threads(const std::function<void(std::size_t)>& work) {
  std::vector<std::jthread> threads;
  threads.reserve(thread_count);
  for (std::size_t i = 0; i < thread_count; ++i) threads.emplace_back(work, i);
}

class Overlap : public ::testing::Test {
 protected:
  Client alice{{.timeout = patience}};
  Client bob{{.socket = std::getenv("BOB_SOCKET"), .timeout = patience}};
};

TEST_F(Overlap, ThreadsThatShareAClientEachGetTheKeysThatTheyClaimed) {
  const std::vector<Key> made = alice.new_keys("bob", 20 * thread_count);
  on_threads([&](std::size_t first) {
    for (std::size_t i = first; i < made.size(); i += thread_count) {
      const std::vector<Key> taken = bob.claim("alice", {made[i].id});
      EXPECT_TRUE(taken.at(0).id == made[i].id && taken.at(0).secret == made[i].secret);
    }
  });
}

TEST_F(Overlap, ThreadsThatShareACClientEachGetTheLengthThatTheyAskedFor) {
  treekey_client* client = nullptr;
  ASSERT_EQ(treekey_client_new(nullptr, patience.count(), &client), TREEKEY_OK);
  on_threads([&](std::size_t number) {
    const auto size = static_cast<unsigned>(8 + number);
    for (int i = 0; i < 50; ++i) {
      treekey_key* key = nullptr;
      EXPECT_EQ(treekey_get(client, nullptr, nullptr, 0, 8 * size, &key), TREEKEY_OK);
      EXPECT_EQ(treekey_key_size(key), size);
      treekey_key_free(key);
    }
  });
  treekey_client_free(client);
}

TEST_F(Overlap, ACallbackMayCallItsClientOrWaitForAThreadThatDoes) {
  const std::string current = alice.get("bob").id;
  std::vector<std::string> ids;
  alice.new_keys("bob", 600, {}, [&](const std::vector<Key>& keys) {
    EXPECT_EQ(alice.get_by_id("bob", current).id, current);
    std::thread([&] { EXPECT_EQ(alice.status().peers.size(), 1U); }).join();
    for (const Key& key : keys) ids.push_back(key.id);
  });
  ASSERT_EQ(ids.size(), 600U);
  bob.claim("alice", {ids[0]}, "", [&](const std::vector<Key>& keys) {
    EXPECT_EQ(bob.claim("alice", {ids[1]}).at(0).id, ids[1]);
    EXPECT_EQ(keys.at(0).id, ids[0]);
  });
}

// In both tests, the wait that was admitted ends only at the rotation, which comes once every other
// wait has been refused.
TEST_F(Overlap, ASecondWaitOnAWatcherIsRefused) {
  treekey::Watcher watcher({}, "bob");
  ASSERT_TRUE(watcher.wait(patience));
  std::atomic<std::size_t> refusals = 0;
  on_threads([&](std::size_t) {
    try {
      EXPECT_TRUE(watcher.wait(patience));
    } catch (const treekey::Error& error) {
      EXPECT_EQ(error.code(), treekey::ErrorCode::invalid);
      if (++refusals == thread_count - 1) alice.rotate("bob");
    }
  });
  EXPECT_EQ(refusals, thread_count - 1);
}

TEST_F(Overlap, ASecondWaitOnACWatcherIsRefused) {
  treekey_client* client = nullptr;
  treekey_watcher* watcher = nullptr;
  std::array<treekey_key*, thread_count + 1> keys{};
  ASSERT_EQ(treekey_client_new(nullptr, patience.count(), &client), TREEKEY_OK);
  ASSERT_EQ(treekey_watcher_new(client, nullptr, nullptr, 0, 256, &watcher), TREEKEY_OK);
  ASSERT_EQ(treekey_watcher_wait(watcher, patience.count(), &keys.back()), TREEKEY_OK);
  std::atomic<std::size_t> refusals = 0;
  on_threads([&](std::size_t number) {
    const int code = treekey_watcher_wait(watcher, patience.count(), &keys.at(number));
    if (code == TREEKEY_INVALID && ++refusals == thread_count - 1) alice.rotate("bob");
  });
  EXPECT_EQ(refusals, thread_count - 1);
  for (treekey_key* key : keys) treekey_key_free(key);
  treekey_watcher_free(watcher);
  treekey_client_free(client);
}

}  // namespace
}  // namespace overlap
