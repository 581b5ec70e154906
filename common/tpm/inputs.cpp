#include "common/tpm/inputs.hpp"

#include <algorithm>
#include <bit>
#include <boost/align/align_up.hpp>
#include <cassert>
#include <utility>

#include "common/util/prefetch.hpp"

namespace treekey {
namespace {

std::array<std::uint8_t, 32> with_counter_at_zero(const Seed& key) {
  std::array<std::uint8_t, 32> both{};
  std::ranges::copy(key, both.begin());
  return both;
}

}  // namespace

InputBatch::InputBatch(const Settings& settings, std::size_t steps) : packing_(settings) {
  reshape(settings, steps);
}

void InputBatch::reshape(const Settings& settings, std::size_t steps) {
  assert(steps >= 1 && steps <= Settings::max_batch);
  packing_ = kernel::Packing(settings);
  steps_ = steps;
  count_ = steps * settings.size();
  packed_size_ = packed_size(settings, steps);
  values_.resize(std::max(values_.size(), packed_size_ * packing_.digits + kernel::padding));
}

std::size_t InputBatch::packed_size(const Settings& settings, std::size_t steps) {
  const std::size_t digits = kernel::Packing(settings).digits;
  return (steps * settings.size() + digits - 1) / digits;
}

void InputBatch::draw(Random& random, std::string& packed) {
  draw_packed(random, packed);
  [[maybe_unused]] const bool valid = unpack(as_bytes(packed));
  assert(valid);
}

void InputBatch::draw_packed(Random& random, std::string& packed) const {
  const bool any_byte = packing_.range == 256;
  packed.resize(packed_size_ + kernel::sample_block);
  auto* const output = reinterpret_cast<std::uint8_t*>(packed.data());
  for (std::size_t filled = 0; filled < packed_size_;) {
    const std::size_t wanted = (packed_size_ - filled) * (any_byte ? 1 : 2);
    const ByteView bytes = random.public_bytes(
        std::min(boost::alignment::align_up(wanted, kernel::sample_block), Random::largest_view));
    if (any_byte) {
      std::ranges::copy(bytes, output + filled);
      filled += bytes.size();
    } else {
      filled += kernel::sample(packing_.range, bytes.data(), bytes.size(), output + filled);
    }
  }
  packed.resize(packed_size_);
}

bool InputBatch::unpack(ByteView packed) {
  return packed.size() == packed_size_ &&
         kernel::unpack(packing_, packed.data(), packed.size(), values_.data());
}

void InputBatch::assign(std::span<const std::int8_t> values) {
  assert(values.size() == count_);
  std::ranges::copy(values, values_.begin());
}

SeededInputs::SeededInputs(const Settings& settings, const Seed& seed)
    : stream_(with_counter_at_zero(seed)), range_(kernel::Packing(settings).range) {}

void SeededInputs::next(InputBatch& batch) {
  constexpr std::size_t stride =
      2 * kernel::sample_block;  // AES is fastest on eight blocks at once
  std::array<std::uint8_t, 32 * stride> random;
  std::copy(packed_.data() + used_, packed_.data() + drawn_, packed_.data());
  drawn_ -= std::exchange(used_, batch.packed_size());
  const auto likely_draw = [&](std::size_t kept) { return kept * std::bit_ceil(range_) / range_; };
  // No draw below can end beyond this, so batches of one size allocate only once.
  const std::size_t room = std::min(likely_draw(used_) + stride, used_ + random.size());
  if (packed_.size() < room) packed_.resize(room);
  while (drawn_ < used_) {
    const std::size_t size =
        std::min(boost::alignment::align_up(likely_draw(used_ - drawn_), stride), random.size());
    assert(drawn_ + size <= packed_.size());
    stream_.fill(ByteSpan(random).first(size));
    drawn_ += kernel::sift(range_, random.data(), size, packed_.data() + drawn_);
  }
  repeat(batch);
}

void SeededInputs::repeat(InputBatch& batch) const {
  [[maybe_unused]] const bool valid = batch.unpack(ByteView(packed_).first(used_));
  assert(valid);
}

void SeededInputs::prefetch() const {
  stream_.prefetch();
  prefetch_memory(packed_.data(), drawn_);
}

}  // namespace treekey
