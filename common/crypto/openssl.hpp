#pragma once

#include <memory>
#include <string>
#include <string_view>

/// Owning handles and the one translation of OpenSSL's errors.
namespace treekey::openssl {

template <auto Free>
struct Deleter {
  template <typename T>
  void operator()(T* object) const noexcept {
    Free(object);
  }
};

template <typename T, auto Free>
using Handle = std::unique_ptr<T, Deleter<Free>>;

/// For an error that a library has taken from the queue already.
std::string describe(unsigned long error);
/// Empties this thread's error queue and returns its first reason.
std::string take_error();

[[noreturn]] void fail_in(std::string_view action);

/// Throws OpenSSL's cause if it has no such type of key. Its PEM reader would blame the file.
void require_key_type(const char* type);

/// For calls that return a positive number on success.
inline void check(long result, std::string_view action) {
  if (result <= 0) fail_in(action);
}

template <typename T>
T* check(T* result, std::string_view action) {
  if (result == nullptr) fail_in(action);
  return result;
}

}  // namespace treekey::openssl
