#include "common/tpm/inputs.hpp"

#include <algorithm>
#include <bit>
#include <cassert>

#include "common/tpm/kernel.hpp"

namespace treekey {
namespace {

int code_bits(const Settings& settings) {
  const auto largest_code = static_cast<unsigned>(2 * settings.m() - 1);
  return static_cast<int>(std::bit_ceil(static_cast<unsigned>(std::bit_width(largest_code))));
}

}  // namespace

InputBatch::InputBatch(const Settings& settings, std::size_t steps)
    : settings_(settings),
      steps_(steps),
      values_(packed_size(settings, steps) * 8 / code_bits(settings) + kernel::padding) {
  assert(steps >= 1 && steps <= Settings::max_batch);
}

std::size_t InputBatch::packed_size(const Settings& settings, std::size_t steps) {
  return (steps * settings.size() * code_bits(settings) + 7) / 8;
}

void InputBatch::draw(Random& random, std::string& packed) {
  const std::size_t size = packed_size(settings_, steps_);
  packed.resize(size + kernel::padding);
  for (std::size_t filled = 0; filled < size;) {
    const std::size_t vectors = (size - filled + kernel::padding - 1) / kernel::padding;
    const ByteView bytes =
        random.public_bytes(std::min(vectors * kernel::padding, Random::largest_view));
    filled += kernel::sample(settings_.m(), code_bits(settings_), bytes.data(), bytes.size(),
                             reinterpret_cast<std::uint8_t*>(packed.data()) + filled);
  }
  packed.resize(size);
  [[maybe_unused]] const bool valid = unpack(as_bytes(packed));
  assert(valid);
}

bool InputBatch::unpack(ByteView packed) {
  return packed.size() == packed_size(settings_, steps_) &&
         kernel::unpack(settings_.m(), code_bits(settings_), packed.data(), packed.size(),
                        values_.data());
}

}  // namespace treekey
