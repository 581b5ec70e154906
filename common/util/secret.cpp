#include "treekey/secret.hpp"

#include <algorithm>
#include <utility>

#include "common/util/wipe.hpp"

namespace treekey {

Secret::Secret(std::size_t size) : size_(size) {
  if (size == 0) return;
  data_ = static_cast<std::uint8_t*>(allocate_secret(size));
  std::fill_n(data_, size, 0);
}

Secret::Secret(ByteView bytes) : Secret(bytes.size()) { std::ranges::copy(bytes, data_); }

Secret::Secret(Secret&& other) noexcept
    : data_(std::exchange(other.data_, nullptr)), size_(std::exchange(other.size_, 0)) {}

Secret& Secret::operator=(Secret&& other) noexcept {
  Secret taken(std::move(other));
  std::swap(data_, taken.data_);
  std::swap(size_, taken.size_);
  return *this;
}

Secret::~Secret() {
  if (data_ != nullptr) release_secret(data_, size_);
}

bool Secret::operator==(const Secret& other) const noexcept {
  return equal_in_constant_time(bytes(), other.bytes());
}

}  // namespace treekey
