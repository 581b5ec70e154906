#pragma once

#include "common/tpm/inputs.hpp"
#include "common/util/wipe.hpp"

namespace treekey {

using WeightView = std::span<const std::int8_t>;
using Weights = WipedVector<std::int8_t>;

/// A batch's outputs take one bit a step, from the low bit of the first byte on. A set bit is -1.
constexpr std::size_t outputs_size(std::size_t steps) { return (steps + 7) / 8; }

/// Weights uniform in [-L, L].
Weights draw_weights(const Settings& settings, Random& random);

/// A non-binary tree parity machine. For each batch, call evaluate() and then learn().
class Machine {
 public:
  Machine(const Settings& settings, Role role, WeightView weights);

  /// The packed outputs for a batch, all from the weights as they are. Valid until the next call.
  ByteView evaluate(const InputBatch& inputs);
  /// Applies the rule, in order, at the steps of the batch last evaluated where the partner's
  /// output was the same, with the hidden outputs found then.
  void learn(const InputBatch& inputs, ByteView partner_outputs);
  /// Starts loading the machine's state into the processor's cache.
  void prefetch() const;

  [[nodiscard]] WeightView weights() const { return {state_.data(), settings_.size()}; }
  /// After learn(), unit by unit and then step by step: whether it added the inputs (+1),
  /// subtracted them (-1) or rested (0).
  [[nodiscard]] WeightView directions() const {
    return {state_.data() + hidden_offset(), settings_.k() * steps_};
  }

 private:
  [[nodiscard]] std::size_t hidden_offset() const { return settings_.size() + kernel::padding; }

  Settings settings_;
  Role role_;
  std::size_t steps_ = 0;  // of the batch last evaluated
  // The weights, the kernel's padding, and then the hidden outputs: 1 for -1 and 0 for +1, until
  // learn() turns them into directions. They share an allocation because, among hundreds of
  // machines, each further page that a batch touches costs a miss in the TLB.
  WipedVector<std::int8_t> state_;
  std::array<std::uint8_t, outputs_size(Settings::max_batch)> outputs_{};
};

}  // namespace treekey
