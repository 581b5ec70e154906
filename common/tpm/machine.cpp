#include "common/tpm/machine.hpp"

#include <algorithm>
#include <array>
#include <boost/endian/conversion.hpp>
#include <cassert>

#include "common/tpm/kernel.hpp"
#include "common/util/prefetch.hpp"

namespace treekey {
namespace {

// Eight steps are handled at once, one to a byte of a 64-bit word, each byte 0 or 1.
using Flags = std::uint64_t;
constexpr Flags every_byte = 0x0101010101010101;
constexpr std::size_t flags_size = sizeof(Flags);

Flags load_flags(const std::int8_t* bytes) {
  return boost::endian::load_little_u64(reinterpret_cast<const std::uint8_t*>(bytes));
}

void store_flags(std::int8_t* bytes, Flags flags) {
  boost::endian::store_little_u64(reinterpret_cast<std::uint8_t*>(bytes), flags);
}

std::uint8_t to_bits(Flags flags) {
  return static_cast<std::uint8_t>((flags * 0x0102040810204080) >> 56);
}

Flags to_flags(unsigned bits) {
  return ((((bits & 0xff) * every_byte & 0x8040201008040201) + 0x7f * every_byte) >> 7) &
         every_byte;
}

/// The steps of a batch that the packed byte at `index` covers.
unsigned steps_in_byte(std::size_t steps, std::size_t index) {
  return (1U << std::min<std::size_t>(steps - 8 * index, 8)) - 1;
}

/// Of eight steps with these outputs, those at which the rule subtracts the inputs.
unsigned subtracting(Rule rule, unsigned outputs) {
  if (rule == Rule::random_walk) return 0;
  return rule == Rule::hebbian ? outputs : ~outputs;
}

/// Writes each unit's hidden output at each step to `hidden`, as 1 for -1 and 0 for +1.
void find_hidden_outputs(const Settings& settings, Role role, const std::int8_t* weights,
                         const InputBatch& inputs, std::int8_t* hidden) {
  // The fields are needed only here, so all machines share one buffer, which stays in the cache.
  thread_local WipedVector<std::int32_t> buffer;
  const std::size_t count = settings.k() * inputs.steps();
  if (buffer.size() < count) buffer.resize(count);
  std::int32_t* const fields = buffer.data();
  kernel::fields(settings, weights, inputs.values().data(), inputs.steps(), fields);
  const std::int32_t tie_break = role == Role::leader ? 0 : 1;
  for (std::size_t i = 0; i < count; ++i) {
    hidden[i] = static_cast<std::int8_t>(static_cast<std::uint32_t>(fields[i] - tie_break) >> 31);
  }
  wipe({reinterpret_cast<std::uint8_t*>(fields), count * sizeof(*fields)});
}

}  // namespace

Weights draw_weights(const Settings& settings, Random& random) {
  const unsigned values = 2 * settings.l() + 1;
  const unsigned biased = 256 % values;
  Weights weights(settings.size());
  WipedVector<std::uint8_t> bytes(weights.size() + weights.size() / 8 + 8);
  for (std::size_t filled = 0; filled < weights.size();) {
    random.fill_secret(bytes);
    for (std::size_t i = 0; i < bytes.size() && filled < weights.size(); ++i) {
      const unsigned scaled = bytes[i] * values;
      weights[filled] = static_cast<std::int8_t>(static_cast<int>(scaled >> 8) - settings.l());
      filled += static_cast<std::size_t>((scaled & 0xff) >= biased);
    }
  }
  return weights;
}

Machine::Machine(const Settings& settings, Role role, WeightView weights)
    : settings_(settings), role_(role), state_(hidden_offset()) {
  assert(weights.size() == settings.size());
  std::ranges::copy(weights, state_.begin());
}

ByteView Machine::evaluate(const InputBatch& inputs) {
  const std::size_t steps = steps_ = inputs.steps();
  const std::size_t units = settings_.k();
  state_.resize(hidden_offset() + units * steps + flags_size);
  std::int8_t* const hidden = state_.data() + hidden_offset();
  find_hidden_outputs(settings_, role_, state_.data(), inputs, hidden);

  const ByteSpan outputs = ByteSpan(outputs_).first(outputs_size(steps));
  for (std::size_t i = 0; i < outputs.size(); ++i) {
    Flags parity = 0;
    for (std::size_t unit = 0; unit < units; ++unit) {
      parity ^= load_flags(hidden + unit * steps + 8 * i);
    }
    parity &= every_byte;  // past the last step, a larger batch may have left directions
    outputs[i] = static_cast<std::uint8_t>(to_bits(parity) & steps_in_byte(steps, i));
  }
  return outputs;
}

void Machine::learn(const InputBatch& inputs, ByteView partner_outputs) {
  const std::size_t steps = inputs.steps();
  const std::size_t units = settings_.k();
  assert(steps == steps_ && partner_outputs.size() == outputs_size(steps));
  std::int8_t* const directions = state_.data() + hidden_offset();
  for (std::size_t i = 0; i < partner_outputs.size(); ++i) {
    const Flags output = to_flags(outputs_[i]);
    const Flags agreed = to_flags(~(outputs_[i] ^ partner_outputs[i]));
    const Flags direction =
        to_flags(subtracting(settings_.rule(), outputs_[i])) * 0xff | every_byte;
    const Flags own = to_flags(steps_in_byte(steps, i)) * 0xff;
    for (std::size_t unit = 0; unit < units; ++unit) {
      std::int8_t* at = directions + unit * steps + 8 * i;
      const Flags hidden = load_flags(at);
      const Flags moves = agreed & ~(hidden ^ output);  // the paper's Θ(y, O)
      store_flags(at, (moves * 0xff & direction & own) | (hidden & ~own));
    }
  }
  kernel::update(settings_, state_.data(), inputs.values().data(), steps, directions);
}

void Machine::prefetch() const { prefetch_memory(state_.data(), state_.size()); }

}  // namespace treekey
