#pragma once

#include <fmt/format.h>

#include <string>
#include <system_error>

#include "treekey/error.hpp"

namespace treekey {

template <typename... Args>
[[noreturn]] void fail(ErrorCode code, fmt::format_string<Args...> format, Args&&... args) {
  throw Error(code, fmt::format(format, std::forward<Args>(args)...));
}

/// Rejects a bad argument or configuration.
template <typename... Args>
[[noreturn]] void reject(fmt::format_string<Args...> format, Args&&... args) {
  fail(ErrorCode::invalid, format, std::forward<Args>(args)...);
}

inline std::string errno_text(int number = errno) {
  return std::generic_category().message(number);
}

}  // namespace treekey
