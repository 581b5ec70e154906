#pragma once

#include <gtest/gtest.h>

#include "treekey/error.hpp"

namespace treekey::testing {

template <typename Action>
::testing::AssertionResult fails_with(const Action& action, std::string_view expected) {
  try {
    action();
  } catch (const Error& error) {
    if (std::string_view(error.what()).find(expected) != std::string_view::npos) {
      return ::testing::AssertionSuccess();
    }
    return ::testing::AssertionFailure() << '"' << error.what() << "\" lacks \"" << expected << '"';
  }
  return ::testing::AssertionFailure() << "no error; expected \"" << expected << '"';
}

}  // namespace treekey::testing

/// The statement throws a treekey::Error whose message contains the text.
#define EXPECT_FAILS_WITH(statement, text) \
  EXPECT_TRUE(::treekey::testing::fails_with([&] { statement; }, text))
