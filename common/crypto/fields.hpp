#pragma once

#include <algorithm>
#include <array>
#include <boost/endian/conversion.hpp>
#include <type_traits>

#include "common/util/wipe.hpp"

namespace treekey {

/// Joins values for hashing so that no two lists give the same bytes: each is its length in four
/// big-endian bytes, then its content. A number is eight big-endian bytes, an enumerator one.
class Fields {
 public:
  template <typename... Values>
  explicit Fields(const Values&... values) : size_((0 + ... + (4 + size_of(values)))) {
    if (size_ > small_.size()) large_.resize(size_);
    std::uint8_t* end = large_.empty() ? small_.data() : large_.data();
    (append(end, values), ...);
  }
  Fields(const Fields&) = delete;
  Fields& operator=(const Fields&) = delete;
  ~Fields() { wipe(ByteSpan(small_).first(std::min(size_, small_.size()))); }

  [[nodiscard]] ByteView bytes() const {
    return {large_.empty() ? small_.data() : large_.data(), size_};
  }

 private:
  template <typename T>
  static std::size_t size_of(const T& value) {
    if constexpr (std::is_enum_v<T>) {
      return 1;
    } else if constexpr (std::is_integral_v<T>) {
      return 8;
    } else if constexpr (std::is_convertible_v<T, std::string_view>) {
      return std::string_view(value).size();
    } else {
      return ByteView(value).size();
    }
  }

  template <typename T>
  static void append(std::uint8_t*& end, const T& value) {
    const std::size_t size = size_of(value);
    boost::endian::store_big_u32(end, static_cast<std::uint32_t>(size));
    if constexpr (std::is_enum_v<T>) {
      end[4] = static_cast<std::uint8_t>(value);
    } else if constexpr (std::is_integral_v<T>) {
      boost::endian::store_big_u64(end + 4, static_cast<std::uint64_t>(value));
    } else if constexpr (std::is_convertible_v<T, std::string_view>) {
      std::ranges::copy(as_bytes(value), end + 4);
    } else {
      std::ranges::copy(value, end + 4);
    }
    end += 4 + size;
  }

  std::size_t size_;
  std::array<std::uint8_t, 256> small_;  // spares the common case an allocation
  WipedVector<std::uint8_t> large_;
};

}  // namespace treekey
