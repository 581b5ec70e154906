// treekey.h against two daemons, whose sockets test_c_api.py names.

#include <fcntl.h>
#include <gtest/gtest.h>
#include <unistd.h>

#include <array>
#include <cstdlib>
#include <sstream>
#include <thread>
#include <utility>

#include "treekey/treekey.h"

namespace {

constexpr uint32_t patience_ms = 60'000;

std::string bytes_of(const treekey_key* key) {
  return {reinterpret_cast<const char*>(treekey_key_bytes(key)), treekey_key_size(key)};
}

bool said(const std::string& words) {
  return std::string(treekey_error()).find(words) != std::string::npos;
}

class C : public ::testing::Test {
 protected:
  void SetUp() override {
    ASSERT_EQ(treekey_client_new(nullptr, patience_ms, &alice), TREEKEY_OK);
    ASSERT_EQ(treekey_client_new(std::getenv("BOB_SOCKET"), patience_ms, &bob), TREEKEY_OK);
  }

  void TearDown() override {
    treekey_client_free(alice);
    treekey_client_free(bob);
    treekey_watcher_free(watcher);
    treekey_status_free(status);
    for (treekey_key* each : {key, other}) treekey_key_free(each);
    for (treekey_key* each : made) treekey_key_free(each);
    for (treekey_key* each : taken) treekey_key_free(each);
  }

  treekey_client* alice = nullptr;
  treekey_client* bob = nullptr;
  treekey_watcher* watcher = nullptr;
  treekey_status* status = nullptr;
  treekey_key* key = nullptr;
  treekey_key* other = nullptr;
  std::array<treekey_key*, 3> made{};
  std::array<treekey_key*, 3> taken{};
};

TEST_F(C, BothHostsGetTheKeyThatARotationMade) {
  std::array<char, TREEKEY_ID_SIZE> id{};
  ASSERT_EQ(treekey_rotate(alice, "bob", id.data(), id.size()), TREEKEY_OK);
  ASSERT_EQ(treekey_get(alice, nullptr, "a\0b", 3, 128, &key), TREEKEY_OK);
  ASSERT_EQ(treekey_get_by_id(bob, "", id.data(), "a\0b", 3, 128, &other), TREEKEY_OK);
  EXPECT_STREQ(treekey_key_id(key), id.data());
  EXPECT_STREQ(treekey_key_peer(key), "bob");
  EXPECT_EQ(treekey_key_size(key), 16U);
  EXPECT_EQ(bytes_of(key), bytes_of(other));
  ASSERT_EQ(treekey_get(alice, nullptr, "a", 1, 128, made.data()), TREEKEY_OK);
  EXPECT_NE(bytes_of(key), bytes_of(made[0]));
}

TEST_F(C, OneTimeKeysAreClaimedOnceAndAllOrNone) {
  ASSERT_EQ(treekey_new_keys(alice, nullptr, 3, "mail", 4, 256, made.data()), TREEKEY_OK);
  const std::array ids{treekey_key_id(made[2]), treekey_key_id(made[1]), treekey_key_id(made[0])};
  EXPECT_EQ(treekey_claim(bob, nullptr, ids.data(), 3, nullptr, 0, taken.data()),
            TREEKEY_NOT_FOUND);
  EXPECT_TRUE(said("label"));
  ASSERT_EQ(treekey_claim(bob, nullptr, ids.data(), 3, "mail", 4, taken.data()), TREEKEY_OK);
  for (std::size_t i = 0; i < 3; ++i) EXPECT_EQ(bytes_of(taken.at(i)), bytes_of(made.at(2 - i)));
  EXPECT_EQ(treekey_claim(bob, nullptr, ids.data(), 1, "mail", 4, &key), TREEKEY_NOT_FOUND);
}

TEST_F(C, StatusHasFieldsByName) {
  ASSERT_EQ(treekey_status_new(alice, nullptr, &status), TREEKEY_OK);
  EXPECT_STREQ(treekey_status_version(status), TREEKEY_VERSION);
  EXPECT_STREQ(treekey_status_public_key(status), std::getenv("ALICE_PUBLIC_KEY"));
  ASSERT_EQ(treekey_status_peers(status), 1U);
  const char* text = nullptr;
  uint64_t number = 0;
  EXPECT_EQ(treekey_status_text(status, 0, "state", &text), TREEKEY_OK);
  EXPECT_STREQ(text, "up");
  EXPECT_EQ(treekey_status_number(status, 0, "agreements", &number), TREEKEY_OK);
  EXPECT_GT(number, 0U);
  EXPECT_EQ(treekey_status_text(status, 1, "state", &text), TREEKEY_INVALID);
  EXPECT_EQ(text, nullptr);
  EXPECT_EQ(treekey_status_number(status, 0, "state", &number), TREEKEY_INVALID);

  std::istringstream fields(std::getenv("JSON_FIELDS"));
  for (std::string field; fields >> field;) {
    EXPECT_NE(treekey_status_text(status, 0, field.c_str(), &text),
              treekey_status_number(status, 0, field.c_str(), &number))
        << field;
  }
}

TEST_F(C, AWatcherOutlivesItsClientAndFollowsARotation) {
  ASSERT_EQ(treekey_watcher_new(alice, nullptr, nullptr, 0, 256, &watcher), TREEKEY_OK);
  treekey_client_free(std::exchange(alice, nullptr));
  ASSERT_EQ(treekey_watcher_wait(watcher, patience_ms, &key), TREEKEY_OK);
  EXPECT_EQ(treekey_watcher_wait(watcher, 10, &other), TREEKEY_TIMEOUT);
  ASSERT_EQ(treekey_rotate(bob, nullptr, nullptr, 0), TREEKEY_OK);
  ASSERT_EQ(treekey_watcher_wait(watcher, patience_ms, &other), TREEKEY_OK);
  ASSERT_EQ(treekey_get(bob, nullptr, nullptr, 0, 256, made.data()), TREEKEY_OK);
  EXPECT_EQ(bytes_of(other), bytes_of(made[0]));
  EXPECT_NE(bytes_of(other), bytes_of(key));
}

TEST_F(C, ANullPointerOrABadLengthIsAnError) {
  const char* const none = nullptr;
  std::array<char, TREEKEY_ID_SIZE - 1> small{};
  for (const int code : {
           treekey_client_new(nullptr, 0, nullptr),
           treekey_get(nullptr, nullptr, nullptr, 0, 256, &key),
           treekey_get(alice, nullptr, nullptr, 0, 256, nullptr),
           treekey_get(alice, nullptr, nullptr, 1, 256, &key),
           treekey_get(alice, nullptr, "a", SIZE_MAX, 256, &key),
           treekey_get(alice, nullptr, nullptr, 0, 0, &key),
           treekey_get_by_id(alice, nullptr, nullptr, nullptr, 0, 256, &key),
           treekey_get_by_id(alice, nullptr, "12", nullptr, 0, 256, &key),
           treekey_new_keys(nullptr, nullptr, 1, nullptr, 0, 256, &key),
           treekey_new_keys(alice, nullptr, 0, nullptr, 0, 256, &key),
           treekey_new_keys(alice, nullptr, SIZE_MAX, nullptr, 0, 256, &key),
           treekey_new_keys(alice, nullptr, 1, nullptr, 0, 256, nullptr),
           treekey_claim(alice, nullptr, nullptr, 1, nullptr, 0, &key),
           treekey_claim(alice, nullptr, &none, 1, nullptr, 0, &key),
           treekey_claim(alice, nullptr, &none, SIZE_MAX, nullptr, 0, &key),
           treekey_rotate(nullptr, nullptr, nullptr, 0),
           treekey_rotate(alice, nullptr, nullptr, TREEKEY_ID_SIZE),
           treekey_rotate(alice, nullptr, small.data(), small.size()),
           treekey_status_new(nullptr, nullptr, &status),
           treekey_status_text(nullptr, 0, "state", nullptr),
           treekey_watcher_new(nullptr, nullptr, nullptr, 0, 256, &watcher),
           treekey_watcher_wait(nullptr, 0, &key),
       }) {
    EXPECT_EQ(code, TREEKEY_INVALID);
  }
  EXPECT_EQ(treekey_key_id(nullptr), nullptr);
  EXPECT_EQ(bytes_of(nullptr), "");
  EXPECT_EQ(treekey_status_peers(nullptr), 0U);
}

TEST_F(C, EachThreadHasItsOwnMessage) {
  EXPECT_EQ(treekey_get(alice, "bobb", nullptr, 0, 256, &key), TREEKEY_NOT_FOUND);
  std::thread([&] {
    EXPECT_STREQ(treekey_error(), "");
    treekey_client_free(bob);
    ASSERT_EQ(treekey_client_new("absent.sock", 0, &bob), TREEKEY_OK);
    EXPECT_EQ(treekey_get(bob, nullptr, nullptr, 0, 256, &other), TREEKEY_UNREACHABLE);
    EXPECT_TRUE(said("start treekeyd"));
  }).join();
  EXPECT_TRUE(said("did you mean bob"));
}

TEST_F(C, FreeingAKeyWipesIt) {
  ASSERT_EQ(treekey_get(alice, nullptr, nullptr, 0, 1024, &key), TREEKEY_OK);
  // Past the start, which the allocator overwrites in any case.
  const auto place = reinterpret_cast<off_t>(treekey_key_bytes(key) + 64);
  const int memory = open("/proc/self/mem", O_RDONLY);
  std::array<char, 32> before{};
  std::array<char, 32> after{};
  ASSERT_EQ(pread(memory, before.data(), before.size(), place), 32);
  EXPECT_EQ(std::string(before.data(), before.size()), bytes_of(key).substr(64, 32));
  treekey_key_free(std::exchange(key, nullptr));
  ASSERT_EQ(pread(memory, after.data(), after.size(), place), 32);
  EXPECT_NE(before, after);
  close(memory);
}

// Last, since bob's daemon stays stopped.
TEST_F(C, AWatcherTellsOfAnExpiry) {
  ASSERT_EQ(treekey_watcher_new(alice, nullptr, nullptr, 0, 256, &watcher), TREEKEY_OK);
  ASSERT_EQ(treekey_watcher_wait(watcher, patience_ms, &key), TREEKEY_OK);
  std::cout << "let the key expire" << '\n' << std::flush;
  while (key != nullptr) {
    treekey_key_free(key);
    ASSERT_EQ(treekey_watcher_wait(watcher, patience_ms, &key), TREEKEY_OK);
  }
}

}  // namespace
