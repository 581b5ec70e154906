#pragma once

#include <array>
#include <boost/align/aligned_allocator.hpp>
#include <string>
#include <vector>

#include "common/crypto/random.hpp"
#include "common/tpm/kernel.hpp"

namespace treekey {

/// The input vectors of a batch of steps. Inputs are public.
///
/// Packed, an input is a digit in base 2M: 0 … M-1 stand for -M … -1, and M … 2M-1 for 1 … M. A
/// byte holds as many digits as fit. Of P bytes, input i is digit ⌊i/P⌋, counting from the lowest,
/// of byte i mod P. That order lets any vector width unpack them without a shuffle.
class InputBatch {
 public:
  InputBatch(const Settings& settings, std::size_t steps);
  /// Keeps the memory for a batch of another shape. Its values are unspecified until the next fill.
  void reshape(const Settings& settings, std::size_t steps);

  static std::size_t packed_size(const Settings& settings, std::size_t steps);

  /// Draws inputs uniform over ±1 … ±M, and leaves their packed form in `packed`.
  void draw(Random& random, std::string& packed);
  /// The same, but the batch keeps its values.
  void draw_packed(Random& random, std::string& packed) const;
  /// Takes the inputs from their packed form. False if its size is wrong or a byte is out of range.
  [[nodiscard]] bool unpack(ByteView packed);
  /// Takes inputs as they are, in the order of values(). Each lies in [-M, M].
  void assign(std::span<const std::int8_t> values);

  [[nodiscard]] std::size_t packed_size() const { return packed_size_; }
  [[nodiscard]] std::size_t steps() const { return steps_; }
  /// Step by step, then unit by unit. The kernel's padding follows them.
  [[nodiscard]] std::span<const std::int8_t> values() const { return {values_.data(), count_}; }

 private:
  kernel::Packing packing_;
  std::size_t steps_ = 0;
  std::size_t count_ = 0;
  std::size_t packed_size_ = 0;
  // Unpacking is faster when no store straddles two cache lines.
  std::vector<std::int8_t, boost::alignment::aligned_allocator<std::int8_t, 64>> values_;
};

using Seed = std::array<std::uint8_t, 16>;

/// The inputs that a seed stands for, batch after batch. docs/reference/protocol.md has the rule.
class SeededInputs {
 public:
  SeededInputs(const Settings& settings, const Seed& seed);

  /// Fills `batch` with the next inputs. They stay at hand until the next call.
  void next(InputBatch& batch);
  /// Fills it with the same ones again.
  void repeat(InputBatch& batch) const;
  /// Starts loading what next() and repeat() read into the processor's cache.
  void prefetch() const;

 private:
  Keystream stream_;
  unsigned range_;
  std::vector<std::uint8_t> packed_;  // the latest batch, then bytes drawn beyond it, then room
  std::size_t used_ = 0;
  std::size_t drawn_ = 0;
};

}  // namespace treekey
