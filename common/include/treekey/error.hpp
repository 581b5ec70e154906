#pragma once

#include <stdexcept>
#include <string>

#define TREEKEY_API __attribute__((visibility("default")))

namespace treekey {

/// What a caller can do about an error.
enum class ErrorCode {
  failed,        ///< anything not listed below
  invalid,       ///< a bad argument or configuration; repeating the call will not help
  unreachable,   ///< the daemon is not running, does not answer, or denies access
  timeout,       ///< no key in time; a caller who may see status is told the link's error
  unknown_peer,  ///< the daemon has no peer of that name
  unknown_key,   ///< no such key: never stored, expired or already claimed
  wrong_label,   ///< the key exists under another label, and is still there
};

/// The one exception that treekey throws. Its message names the cause and never holds a secret.
class TREEKEY_API Error : public std::runtime_error {
 public:
  Error(ErrorCode code, const std::string& message) : std::runtime_error(message), code_(code) {}

  [[nodiscard]] ErrorCode code() const noexcept { return code_; }

  /// The status with which the treekey programs exit on this error.
  [[nodiscard]] int exit_code() const noexcept {
    switch (code_) {
      case ErrorCode::invalid:
        return 2;
      case ErrorCode::unreachable:
        return 3;
      case ErrorCode::timeout:
        return 4;
      case ErrorCode::unknown_peer:
      case ErrorCode::unknown_key:
      case ErrorCode::wrong_label:
        return 5;
      case ErrorCode::failed:
        break;
    }
    return 1;
  }

 private:
  ErrorCode code_;
};

}  // namespace treekey
