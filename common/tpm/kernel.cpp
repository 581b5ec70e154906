#include "common/tpm/kernel.hpp"

#include <algorithm>
#include <array>
#include <bit>
#include <cstring>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "common/tpm/kernel.cpp"
#include <hwy/foreach_target.h>
// foreach_target.h must come first.
#include <hwy/highway.h>

HWY_BEFORE_NAMESPACE();
namespace treekey::kernel::HWY_NAMESPACE {
namespace hn = hwy::HWY_NAMESPACE;

// The loops take two vectors at a time, which at 32 bytes each is a unit of the default machine.
#if HWY_ARCH_X86 && HWY_TARGET <= HWY_AVX2
constexpr std::size_t widest = padding / 2;
#else
constexpr std::size_t widest = 16;
#endif
using Bytes = hn::CappedTag<std::int8_t, widest>;
using Words = hn::CappedTag<std::uint16_t, widest / 2>;
using Shorts = hn::CappedTag<std::int16_t, widest / 2>;
using Sums = hn::CappedTag<std::int32_t, widest / 4>;

template <typename Tag>
HWY_INLINE hn::Vec<Tag> load(Tag d, const void* bytes) {
  return hn::LoadU(d, static_cast<const hn::TFromD<Tag>*>(bytes));
}

template <typename Tag>
HWY_INLINE void store(hn::Vec<Tag> vector, Tag d, void* bytes) {
  hn::StoreU(vector, d, static_cast<hn::TFromD<Tag>*>(bytes));
}

// directed() multiplies each byte by -1, 0 or +1. pair_sums() takes each lane as two signed bytes,
// and adds their two products. x86 has instructions for both, which Highway 1.0 does not wrap.
#if HWY_ARCH_X86 && HWY_TARGET <= HWY_AVX2
HWY_INLINE hn::Vec<Bytes> directed(hn::Vec<Bytes> x, hn::Vec<Bytes> direction) {
  return {_mm256_sign_epi8(x.raw, direction.raw)};
}

HWY_INLINE hn::Vec<Shorts> pair_sums(hn::Vec<Shorts> w, hn::Vec<Shorts> x) {
  return {_mm256_maddubs_epi16(_mm256_abs_epi8(w.raw), _mm256_sign_epi8(x.raw, w.raw))};
}
#else
HWY_INLINE hn::Vec<Bytes> directed(hn::Vec<Bytes> x, hn::Vec<Bytes> direction) {
  const auto moves = hn::Neg(hn::And(direction, hn::Set(Bytes(), 1)));
  const auto negates = hn::BroadcastSignBit(direction);
  return hn::Sub(hn::Xor(hn::And(x, moves), negates), negates);
}

HWY_INLINE hn::Vec<Shorts> pair_sums(hn::Vec<Shorts> w, hn::Vec<Shorts> x) {
  const auto low =
      hn::Mul(hn::ShiftRight<8>(hn::ShiftLeft<8>(w)), hn::ShiftRight<8>(hn::ShiftLeft<8>(x)));
  return hn::Add(low, hn::Mul(hn::ShiftRight<8>(w), hn::ShiftRight<8>(x)));
}
#endif

/// `padding` bytes, of which the first `count` are all ones and the rest zero.
HWY_INLINE const std::int8_t* leading_ones(std::size_t count) {
  static constexpr auto bytes = [] {
    std::array<std::int8_t, 2 * padding> both{};
    std::fill_n(both.begin(), padding, -1);
    return both;
  }();
  return bytes.data() + padding - HWY_MIN(count, padding);
}

/// Adds the products of two vectors of weights and inputs to the lanes of `sums`. Four products are
/// at most 4·63·63, so they fit 16 bits.
HWY_INLINE hn::Vec<Sums> accumulate(hn::Vec<Sums> sums, hn::Vec<Shorts> low, hn::Vec<Shorts> high,
                                    const std::int8_t* x) {
  const Shorts d;
  const auto fours =
      hn::Add(pair_sums(low, load(d, x)), pair_sums(high, load(d, x + 2 * hn::Lanes(d))));
  auto odd = hn::Zero(Sums());
  const auto even = hn::ReorderWidenMulAccumulate(Sums(), fours, hn::Set(d, 1), sums, odd);
  return hn::Add(even, odd);
}

// A lambda that became a call would leave its sums of secret weights on the stack.
#define TREEKEY_INLINED HWY_ATTR __attribute__((always_inline))

/// Calls `use` with each two vectors of a unit's weights and their offset. Zeros stand in for the
/// next unit's weights.
template <typename Use>
HWY_INLINE void for_weights(const std::int8_t* unit, std::size_t n, const Use& use) {
  const Shorts d;
  const std::size_t width = 2 * hn::Lanes(d);
  for (std::size_t i = 0; i < n; i += 2 * width) {
    const std::int8_t* own = leading_ones(n - i);
    use(hn::And(load(d, unit + i), load(d, own)),
        hn::And(load(d, unit + i + width), load(d, own + width)), i);
  }
}

HWY_INLINE std::int32_t one_field(const std::int8_t* unit, std::size_t n, const std::int8_t* x) {
  auto sums = hn::Zero(Sums());
  for_weights(unit, n, [&](auto low, auto high, std::size_t i) TREEKEY_INLINED {
    sums = accumulate(sums, low, high, x + i);
  });
  return hn::GetLane(hn::SumOfLanes(Sums(), sums));
}

#if HWY_TARGET != HWY_SCALAR
/// In each 128 bits: a0+a2, b0+b2, a1+a3, b1+b3.
HWY_INLINE hn::Vec<Sums> fold(hn::Vec<Sums> a, hn::Vec<Sums> b) {
  return hn::Add(hn::InterleaveLower(Sums(), a, b), hn::InterleaveUpper(Sums(), a, b));
}

/// Four steps share the loads of the weights, and the shuffles that add up their lanes.
HWY_INLINE void four_fields(const std::int8_t* unit, std::size_t n, const std::int8_t* x,
                            std::size_t stride, std::int32_t* result) {
  auto a = hn::Zero(Sums());
  auto b = a;
  auto c = a;
  auto d = a;
  for_weights(unit, n, [&](auto low, auto high, std::size_t i) TREEKEY_INLINED {
    a = accumulate(a, low, high, x + i);
    b = accumulate(b, low, high, x + i + stride);
    c = accumulate(c, low, high, x + i + 2 * stride);
    d = accumulate(d, low, high, x + i + 3 * stride);
  });
  const auto sums = fold(fold(a, c), fold(b, d));
#if HWY_ARCH_X86 && HWY_TARGET <= HWY_AVX2
  const hn::Half<Sums> half;
  hn::StoreU(hn::Add(hn::LowerHalf(half, sums), hn::UpperHalf(half, sums)), half, result);
#else
  hn::StoreU(sums, Sums(), result);
#endif
}
#endif

void fields(const Settings& settings, const std::int8_t* weights, const std::int8_t* inputs,
            std::size_t steps, std::int32_t* result) {
  const std::size_t n = settings.n();
  const std::size_t stride = settings.size();
  for (std::size_t at = 0; at < stride; at += n, result += steps) {
    std::size_t step = 0;
#if HWY_TARGET != HWY_SCALAR
    for (; step + 4 <= steps; step += 4) {
      four_fields(weights + at, n, inputs + step * stride + at, stride, result + step);
    }
#endif
    for (; step < steps; ++step) {
      result[step] = one_field(weights + at, n, inputs + step * stride + at);
    }
  }
}

/// Stores the bytes of `vector` where `own` has ones, and keeps the others.
HWY_INLINE void store_own(hn::Vec<Bytes> vector, const std::int8_t* own, std::int8_t* weights) {
  const Bytes d;
  const auto mask = load(d, own);
  store(hn::Or(hn::And(mask, vector), hn::AndNot(mask, load(d, weights))), d, weights);
}

void update(const Settings& settings, std::int8_t* weights, const std::int8_t* inputs,
            std::size_t steps, const std::int8_t* directions) {
  const Bytes d;
  const std::size_t width = hn::Lanes(d);
  const std::size_t n = settings.n();
  const std::size_t stride = settings.size();
  // The loop raises the weights so that L becomes 127. A saturating addition then clips them from
  // above at no cost, and -L becomes at least 1, so that no input can take a sum below -128.
  const auto raise = hn::Set(d, static_cast<std::int8_t>(127 - settings.l()));
  const auto least = hn::Set(d, static_cast<std::int8_t>(127 - 2 * settings.l()));
  for (std::size_t at = 0; at < stride; at += n, directions += steps) {
    for (std::size_t i = 0; i < n; i += 2 * width) {
      std::int8_t* w = weights + at + i;
      auto low = hn::Add(load(d, w), raise);
      auto high = hn::Add(load(d, w + width), raise);
      for (std::size_t step = 0; step < steps; ++step) {
        const std::int8_t* x = inputs + step * stride + at + i;
        const auto direction = hn::Set(d, directions[step]);
        low = hn::Max(hn::SaturatedAdd(low, directed(load(d, x), direction)), least);
        high = hn::Max(hn::SaturatedAdd(high, directed(load(d, x + width), direction)), least);
      }
      store_own(hn::Sub(low, raise), leading_ones(n - i), w);
      store_own(hn::Sub(high, raise), leading_ones(n - i) + width, w + width);
    }
  }
}

// Lemire's multiply-and-reject method: a 16-bit word times the range has the result in its upper
// half, and the lower half shows whether the word was one of the few that would bias it. Such a
// word takes its whole block with it, which needs no shuffle and leaves the other blocks uniform.
std::size_t sample(unsigned range, const std::uint8_t* random, std::size_t size,
                   std::uint8_t* result) {
  const Words d;
  constexpr std::size_t half = sample_block / 2;
  const auto factor = hn::Set(d, static_cast<std::uint16_t>(range));
  const auto biased = hn::Set(d, static_cast<std::uint16_t>(65536 % range));
  std::size_t written = 0;
  for (const std::uint8_t* block = random; block < random + size; block += sample_block) {
    auto least = biased;
    for (std::size_t i = 0; i < half; i += 2 * hn::Lanes(d)) {
      const auto a = load(d, block + i);
      const auto b = load(d, block + half + i);
      least = hn::Min(least, hn::Min(hn::Mul(a, factor), hn::Mul(b, factor)));
      store(hn::Or(hn::MulHigh(a, factor), hn::ShiftLeft<8>(hn::MulHigh(b, factor))), d,
            result + written + i);
    }
    written += half * static_cast<std::size_t>(hn::AllTrue(d, hn::Eq(least, biased)));
  }
  return written;
}

// The comparisons take whole vectors. A table then has the shuffle that closes the gaps in 8 bytes.
std::size_t sift(unsigned range, const std::uint8_t* random, std::size_t size,
                 std::uint8_t* result) {
  const auto low_bits = static_cast<std::uint8_t>(std::bit_ceil(range) - 1);
  std::uint8_t* end = result;
#if HWY_TARGET == HWY_SCALAR
  for (std::size_t i = 0; i < size; ++i) {
    *end = random[i] & low_bits;
    end += *end < range ? 1 : 0;
  }
#else
  static constexpr auto shuffles = [] {
    std::array<std::array<std::uint8_t, 8>, 256> table{};
    for (unsigned kept = 0; kept < table.size(); ++kept) {
      for (std::uint8_t from = 0, to = 0; from < 8; ++from) {
        if ((kept >> from & 1) != 0) table[kept][to++] = from;
      }
    }
    return table;
  }();
  const hn::CappedTag<std::uint8_t, widest> d;
  const hn::CappedTag<std::uint8_t, 8> eight;
  const auto mask = hn::Set(d, low_bits);
  const auto largest = hn::Set(d, static_cast<std::uint8_t>(range - 1));
  for (const std::uint8_t* block = random; block < random + size; block += sample_block) {
    std::array<std::uint8_t, sample_block> cut;
    std::array<std::uint8_t, sample_block / 8 + 8> kept;
    for (std::size_t i = 0; i < sample_block; i += hn::Lanes(d)) {
      const auto bytes = hn::And(load(d, block + i), mask);
      store(bytes, d, cut.data() + i);
      hn::StoreMaskBits(d, hn::Eq(hn::Min(bytes, largest), bytes), kept.data() + i / 8);
    }
#pragma GCC unroll 8
    for (std::size_t i = 0; i < sample_block / 8; ++i) {
      const unsigned bits = kept[i];
      store(
          hn::TableLookupBytes(load(eight, cut.data() + 8 * i), load(eight, shuffles[bits].data())),
          eight, end);
      end += hwy::PopCount(bits);
    }
  }
#endif
  return end - result;
}

/// Each byte's code as its input: minus M, and plus one from M on, to step over zero.
template <int Digits>
HWY_INLINE hn::Vec<Words> to_inputs(hn::Vec<Words> codes, int m) {
  const Words d;
#if HWY_TARGET == HWY_SCALAR  // where a word is no vector of bytes
  // With 128 added, the top bit tells the sign and no byte borrows from its neighbour.
  const auto raised = hn::Add(codes, hn::Set(d, static_cast<std::uint16_t>(0x0101 * (128 - m))));
  const auto positive = hn::And(hn::ShiftRight<7>(raised), hn::Set(d, 0x0101));
  return hn::Xor(hn::Add(raised, positive), hn::Set(d, 0x8080));
#else
  const Bytes b;
  if constexpr (Digits == 3) {  // the default M, where one lookup replaces three operations
    alignas(16) static constexpr std::array<std::int8_t, 16> table{-3, -2, -1, 1, 2, 3};
    return hn::BitCast(
        d, hn::TableLookupBytes(hn::LoadDup128(b, table.data()), hn::BitCast(b, codes)));
  }
  const auto x = hn::Sub(hn::BitCast(b, codes), hn::Set(b, static_cast<std::int8_t>(m)));
  return hn::BitCast(d, hn::Sub(x, hn::VecFromMask(b, hn::Gt(x, hn::Set(b, -1)))));
#endif
}

/// Decodes one vector of packed bytes into a vector of each plane. Returns the largest bytes.
template <int Digits>
HWY_INLINE hn::Vec<Words> unpack_vector(int m, const std::uint8_t* packed, std::size_t plane_size,
                                        std::int8_t* inputs) {
  const Words d;
  const auto radix = hn::Set(d, static_cast<std::uint16_t>(2 * m));
  // Rounded up, it divides every byte exactly.
  const auto reciprocal = hn::Set(d, static_cast<std::uint16_t>(65535 / (2 * m) + 1));
  auto rest = load(d, packed);
  auto low = hn::And(rest, hn::Set(d, 0xff));
  auto high = hn::ShiftRight<8>(rest);
  const auto largest = hn::Max(low, high);
  for (int plane = 0; plane < Digits - 1; ++plane, inputs += plane_size) {
    low = hn::MulHigh(low, reciprocal);
    high = hn::MulHigh(high, reciprocal);
    const auto quotients = hn::Or(low, hn::ShiftLeft<8>(high));
    store(to_inputs<Digits>(hn::Sub(rest, hn::Mul(quotients, radix)), m), d, inputs);
    rest = quotients;
  }
  store(to_inputs<Digits>(rest, m), d, inputs);
  return largest;
}

template <int Digits>
HWY_INLINE bool unpack_digits(Packing packing, const std::uint8_t* packed, std::size_t size,
                              std::int8_t* inputs) {
  const Words d;
  const std::size_t width = 2 * hn::Lanes(d);
  const std::size_t whole = size - size % width;
  auto largest = hn::Zero(d);
  if (whole < size) {  // first, because it spills into the start of the next plane
    std::array<std::uint8_t, widest> tail{};
    std::memcpy(tail.data(), packed + whole, size - whole);
    largest = unpack_vector<Digits>(packing.m, tail.data(), size, inputs + whole);
  }
  for (std::size_t i = 0; i < whole; i += width) {
    largest = hn::Max(largest, unpack_vector<Digits>(packing.m, packed + i, size, inputs + i));
  }
  return hn::AllTrue(d, hn::Lt(largest, hn::Set(d, static_cast<std::uint16_t>(packing.range))));
}

bool unpack(Packing packing, const std::uint8_t* packed, std::size_t size, std::int8_t* inputs) {
  if (packing.digits == 8) return unpack_digits<8>(packing, packed, size, inputs);
  if (packing.digits == 4) return unpack_digits<4>(packing, packed, size, inputs);
  if (packing.digits == 3) return unpack_digits<3>(packing, packed, size, inputs);
  if (packing.digits == 2) return unpack_digits<2>(packing, packed, size, inputs);
  return unpack_digits<1>(packing, packed, size, inputs);
}

}  // namespace treekey::kernel::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace treekey::kernel {

HWY_EXPORT(fields);
HWY_EXPORT(update);
HWY_EXPORT(sample);
HWY_EXPORT(sift);
HWY_EXPORT(unpack);

void fields(const Settings& settings, const std::int8_t* weights, const std::int8_t* inputs,
            std::size_t steps, std::int32_t* result) {
  HWY_DYNAMIC_DISPATCH(fields)(settings, weights, inputs, steps, result);
}

void update(const Settings& settings, std::int8_t* weights, const std::int8_t* inputs,
            std::size_t steps, const std::int8_t* directions) {
  HWY_DYNAMIC_DISPATCH(update)(settings, weights, inputs, steps, directions);
}

std::size_t sample(unsigned range, const std::uint8_t* random, std::size_t size,
                   std::uint8_t* result) {
  return HWY_DYNAMIC_DISPATCH(sample)(range, random, size, result);
}

std::size_t sift(unsigned range, const std::uint8_t* random, std::size_t size,
                 std::uint8_t* result) {
  return HWY_DYNAMIC_DISPATCH(sift)(range, random, size, result);
}

bool unpack(Packing packing, const std::uint8_t* packed, std::size_t size, std::int8_t* inputs) {
  return HWY_DYNAMIC_DISPATCH(unpack)(packing, packed, size, inputs);
}

}  // namespace treekey::kernel
#endif
