#include "common/tpm/kernel.hpp"

#include <array>
#include <cstring>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "common/tpm/kernel.cpp"
#include <hwy/foreach_target.h>
// foreach_target.h must come first.
#include <hwy/highway.h>

HWY_BEFORE_NAMESPACE();
namespace treekey::kernel::HWY_NAMESPACE {
namespace hn = hwy::HWY_NAMESPACE;

using Bytes = hn::CappedTag<std::int8_t, padding>;
using Codes = hn::CappedTag<std::uint8_t, padding>;
using Words = hn::CappedTag<std::uint16_t, padding / 2>;
using Shorts = hn::CappedTag<std::int16_t, padding / 2>;
using Sums = hn::CappedTag<std::int32_t, padding / 4>;

HWY_INLINE hn::Vec<Shorts> load_widened(const std::int8_t* values) {
  return hn::PromoteTo(Shorts(), hn::LoadU(hn::Rebind<std::int8_t, Shorts>(), values));
}

/// One unit's weights from `offset` on, with zeros in place of the next unit's.
HWY_INLINE hn::Vec<Shorts> load_weights(const std::int8_t* unit, std::size_t offset,
                                        std::size_t n) {
  const std::size_t left = offset < n ? HWY_MIN(n - offset, padding) : 0;
  return hn::IfThenElseZero(hn::FirstN(Shorts(), left), load_widened(unit + offset));
}

/// Leaves a vector of partial sums for each of `count` steps.
HWY_INLINE void multiply(const std::int8_t* unit, std::size_t n, const std::int8_t* inputs,
                         std::size_t stride, std::size_t count,
                         std::int32_t* HWY_RESTRICT partial) {
  const Sums d;
  const std::size_t half = hn::Lanes(Shorts());
  for (std::size_t i = 0; i < n; i += 2 * half) {
    const auto low = load_weights(unit, i, n);
    const auto high = load_weights(unit, i + half, n);
    for (std::size_t step = 0; step < count; ++step) {
      const std::int8_t* x = inputs + step * stride + i;
      std::int32_t* sums = partial + step * hn::Lanes(d);
      auto even = i == 0 ? hn::Zero(d) : hn::Load(d, sums);
      auto odd = hn::Zero(d);
      even = hn::ReorderWidenMulAccumulate(d, low, load_widened(x), even, odd);
      even = hn::ReorderWidenMulAccumulate(d, high, load_widened(x + half), even, odd);
      hn::Store(hn::Add(even, odd), d, sums);
    }
  }
}

/// Sums each of `count` vectors. With as many vectors as lanes, adding neighbours pairwise does
/// all of them for the price of about one shuffle pair each.
HWY_INLINE void total(std::int32_t* HWY_RESTRICT partial, std::size_t count, std::int32_t* result) {
  const Sums d;
  const std::size_t lanes = hn::Lanes(d);
#if HWY_TARGET != HWY_SCALAR
  if (count == lanes) {
    for (std::size_t pairs = lanes / 2; pairs > 0; pairs /= 2) {
      for (std::size_t i = 0; i < pairs; ++i) {
        const auto a = hn::Load(d, partial + 2 * i * lanes);
        const auto b = hn::Load(d, partial + (2 * i + 1) * lanes);
        hn::Store(hn::Add(hn::ConcatEven(d, b, a), hn::ConcatOdd(d, b, a)), d, partial + i * lanes);
      }
    }
    hn::StoreU(hn::Load(d, partial), d, result);
    return;
  }
#endif
  for (std::size_t i = 0; i < count; ++i) {
    result[i] = hn::GetLane(hn::SumOfLanes(d, hn::Load(d, partial + i * lanes)));
  }
}

void fields(const Settings& settings, const std::int8_t* weights, const std::int8_t* inputs,
            std::size_t steps, std::int32_t* result) {
  const std::size_t lanes = hn::Lanes(Sums());
  const std::size_t n = settings.n();
  const std::size_t stride = settings.size();
  alignas(padding) std::int32_t partial[(padding / 4) * (padding / 4)];
  for (std::size_t first = 0; first < steps; first += lanes) {
    const std::size_t count = HWY_MIN(lanes, steps - first);
    for (std::size_t unit = 0; unit < settings.k(); ++unit) {
      const std::int8_t* x = inputs + first * stride + unit * n;
      if (count == lanes) {  // apart, so that the compiler knows the count
        multiply(weights + unit * n, n, x, stride, lanes, partial);
      } else {
        multiply(weights + unit * n, n, x, stride, count, partial);
      }
      total(partial, count, result + unit * steps + first);
    }
  }
  explicit_bzero(partial, HWY_MIN(lanes, steps) * lanes * sizeof(std::int32_t));
}

void update(const Settings& settings, std::int8_t* weights, const std::int8_t* inputs,
            std::size_t steps, const std::int8_t* directions) {
  const Bytes d;
  const std::size_t n = settings.n();
  const std::size_t stride = settings.size();
  const auto upper = hn::Set(d, static_cast<std::int8_t>(settings.l()));
  const auto lower = hn::Set(d, static_cast<std::int8_t>(-settings.l()));
  // All ones or all zeros. They are 32 bits wide because a load can then fill a vector by itself.
  std::int32_t moves[Settings::max_batch];
  std::int32_t negates[Settings::max_batch];
  for (std::size_t unit = 0; unit < settings.k(); ++unit, directions += steps) {
    for (std::size_t step = 0; step < steps; ++step) {
      moves[step] = -(directions[step] & 1);
      negates[step] = directions[step] >> 1;
    }
    for (std::size_t i = 0; i < n; i += hn::Lanes(d)) {
      const std::size_t offset = unit * n + i;
      const auto before = hn::LoadU(d, weights + offset);
      auto w = before;
      for (std::size_t step = 0; step < steps; ++step) {
        const auto x = hn::LoadU(d, inputs + step * stride + offset);
        const auto move = hn::And(x, hn::BitCast(d, hn::Set(Sums(), moves[step])));
        const auto negate = hn::BitCast(d, hn::Set(Sums(), negates[step]));
        // |w| + |x| is at most 126, so the sum fits a byte.
        w = hn::Min(hn::Max(hn::Add(w, hn::Sub(hn::Xor(move, negate), negate)), lower), upper);
      }
      const auto own = hn::FirstN(d, HWY_MIN(n - i, padding));
      hn::StoreU(hn::IfThenElse(own, w, before), d, weights + offset);
    }
  }
  explicit_bzero(moves, steps * sizeof(std::int32_t));
  explicit_bzero(negates, steps * sizeof(std::int32_t));
}

/// Stores the words that are not `dropped`, in order, and returns how many they are.
HWY_INLINE std::size_t store_except(hn::Vec<Words> words, hn::Mask<Words> dropped,
                                    std::uint16_t* output) {
  const Words d;
#if HWY_TARGET == HWY_AVX3 || HWY_TARGET == HWY_AVX3_DL
  hn::StoreU(hn::Compress(words, hn::Not(dropped)), d, output);
  return hn::Lanes(d) - hn::CountTrue(d, dropped);
#else
  // Elsewhere Compress takes as long as the rest of an agreement, and few words are dropped.
  hn::StoreU(words, d, output);
  if (HWY_LIKELY(hn::AllFalse(d, dropped))) return hn::Lanes(d);
  alignas(padding) std::uint16_t flags[padding / 2];
  hn::Store(hn::VecFromMask(d, dropped), d, flags);
  std::size_t kept = 0;
  for (std::size_t lane = 0; lane < hn::Lanes(d); ++lane) {
    std::memmove(output + kept, output + lane, sizeof(*output));
    kept += static_cast<std::uint16_t>(flags[lane] + 1);
  }
  return kept;
#endif
}

// Lemire's multiply-and-reject method, for all the codes of a 16-bit word at once: multiplying by
// 2M pushes one digit out at the top, and the remainder shows whether the word was one of the few
// that would bias them.
template <int Bits>
HWY_INLINE std::size_t sample_codes(int m, const std::uint8_t* random, std::size_t size,
                                    std::uint8_t* packed) {
  const Words d;
  constexpr int digits = 16 / Bits;
  std::uint32_t range = 1;
  for (int i = 0; i < digits; ++i) range *= 2 * m;
  const auto biased = hn::Set(d, static_cast<std::uint16_t>(65536 % range));
  const auto radix = hn::Set(d, static_cast<std::uint16_t>(2 * m));
  const std::size_t width = 2 * hn::Lanes(d);
  std::size_t written = 0;
  for (std::size_t i = 0; i < size; i += width) {
    auto rest = hn::LoadU(d, reinterpret_cast<const std::uint16_t*>(random + i));
    auto codes = hn::Zero(d);
    for (int digit = 0; digit < digits; ++digit) {
      codes = hn::Or(hn::ShiftLeft<Bits>(codes), hn::MulHigh(rest, radix));
      rest = hn::Mul(rest, radix);
    }
    written += 2 * store_except(codes, hn::Lt(rest, biased),
                                reinterpret_cast<std::uint16_t*>(packed + written));
  }
  return written;
}

std::size_t sample(int m, int bits, const std::uint8_t* random, std::size_t size,
                   std::uint8_t* packed) {
  if (bits == 4) return sample_codes<4>(m, random, size, packed);
  if (bits == 8) return sample_codes<8>(m, random, size, packed);
  std::memcpy(packed, random, size);  // with M = 1 or 2, every code is an input
  return size;
}

/// Decodes one vector of packed bytes into a vector of each plane. Returns the largest codes.
template <int Bits>
HWY_INLINE hn::Vec<Codes> unpack_vector(hn::Vec<Bytes> m, const std::uint8_t* packed,
                                        std::size_t plane_size, std::int8_t* inputs) {
  const Codes d;
  auto bytes = hn::LoadU(d, packed);
  auto largest = hn::Zero(d);
  for (int plane = 0; plane < 8 / Bits; ++plane) {
    const auto code = hn::And(bytes, hn::Set(d, (1 << Bits) - 1));
    bytes = hn::ShiftRight<Bits % 8>(bytes);
    largest = hn::Max(largest, code);
    // Codes from M on step over zero.
    const auto x = hn::Sub(hn::BitCast(Bytes(), code), m);
    const auto stepped = hn::Add(x, hn::Set(Bytes(), 1));
    hn::StoreU(hn::IfThenElse(hn::Lt(x, hn::Zero(Bytes())), x, stepped), Bytes(),
               inputs + plane * plane_size);
  }
  return largest;
}

template <int Bits>
HWY_INLINE bool unpack_codes(int m, const std::uint8_t* packed, std::size_t size,
                             std::int8_t* inputs) {
  const Codes d;
  const auto bound = hn::Set(Bytes(), static_cast<std::int8_t>(m));
  const std::size_t whole = size - size % hn::Lanes(d);
  auto largest = hn::Zero(d);
  if (whole < size) {  // first, because it spills into the start of the next plane
    std::array<std::uint8_t, padding> tail{};
    std::memcpy(tail.data(), packed + whole, size - whole);
    largest = unpack_vector<Bits>(bound, tail.data(), size, inputs + whole);
  }
  for (std::size_t i = 0; i < whole; i += hn::Lanes(d)) {
    largest = hn::Max(largest, unpack_vector<Bits>(bound, packed + i, size, inputs + i));
  }
  return hn::AllTrue(d, hn::Lt(largest, hn::Set(d, static_cast<std::uint8_t>(2 * m))));
}

bool unpack(int m, int bits, const std::uint8_t* packed, std::size_t size, std::int8_t* inputs) {
  if (bits == 1) return unpack_codes<1>(m, packed, size, inputs);
  if (bits == 2) return unpack_codes<2>(m, packed, size, inputs);
  if (bits == 4) return unpack_codes<4>(m, packed, size, inputs);
  return unpack_codes<8>(m, packed, size, inputs);
}

}  // namespace treekey::kernel::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace treekey::kernel {

HWY_EXPORT(fields);
HWY_EXPORT(update);
HWY_EXPORT(sample);
HWY_EXPORT(unpack);

void fields(const Settings& settings, const std::int8_t* weights, const std::int8_t* inputs,
            std::size_t steps, std::int32_t* result) {
  HWY_DYNAMIC_DISPATCH(fields)(settings, weights, inputs, steps, result);
}

void update(const Settings& settings, std::int8_t* weights, const std::int8_t* inputs,
            std::size_t steps, const std::int8_t* directions) {
  HWY_DYNAMIC_DISPATCH(update)(settings, weights, inputs, steps, directions);
}

std::size_t sample(int m, int bits, const std::uint8_t* random, std::size_t size,
                   std::uint8_t* packed) {
  return HWY_DYNAMIC_DISPATCH(sample)(m, bits, random, size, packed);
}

bool unpack(int m, int bits, const std::uint8_t* packed, std::size_t size, std::int8_t* inputs) {
  return HWY_DYNAMIC_DISPATCH(unpack)(m, bits, packed, size, inputs);
}

}  // namespace treekey::kernel
#endif
