#include "lab/attacks/beliefs.hpp"

#include <algorithm>
#include <array>
#include <bit>

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "lab/attacks/beliefs.cpp"
#include <hwy/foreach_target.h>
// foreach_target.h must come first.
#include <hwy/highway.h>

HWY_BEFORE_NAMESPACE();
namespace treekey::lab::HWY_NAMESPACE {
namespace hn = hwy::HWY_NAMESPACE;

using Tag = hn::CappedTag<float, lanes>;
using Vector = hn::Vec<Tag>;
constexpr Tag d;
constexpr hn::Rebind<std::int32_t, Tag> integers;
constexpr hn::Rebind<std::int8_t, Tag> bytes;

/// No one output may cut a value's chance by more than this, as the expansion holds only near 1.
constexpr float least_factor = 0.02F;
/// Nothing is ever ruled out, and no float becomes subnormal, which would be slow.
constexpr float least_mass = 1e-15F;

HWY_INLINE Vector all(double value) { return hn::Set(d, static_cast<float>(value)); }

HWY_INLINE Vector load(const float* floats) { return hn::Load(d, floats); }

HWY_INLINE Vector load(const std::int8_t* values) {
  return hn::ConvertTo(d, hn::PromoteTo(integers, hn::LoadU(bytes, values)));
}

HWY_INLINE double sum(Vector vector) { return hn::GetLane(hn::SumOfLanes(d, vector)); }

/// Replaces the mass of the weights from `i` on by `next(mass, place, value - mean)`, and finds
/// their moments anew. Those are taken about the old mean, where floats lose least.
template <typename Next>
HWY_INLINE void revise(Beliefs& beliefs, std::size_t i, float* mass, const Next& next) {
  const Vector mean = load(&beliefs.mean[i]);
  Vector offset = hn::Sub(all(-beliefs.l), mean);
  Vector total = all(0);
  Vector first = total;
  Vector second = total;
  for (std::size_t at = 0, end = (2 * beliefs.l + 1) * lanes; at < end; at += lanes) {
    const Vector p = hn::Max(next(load(mass + at), at, offset), all(least_mass));
    hn::Store(p, d, mass + at);
    const Vector moment = hn::Mul(p, offset);
    total = hn::Add(total, p);
    first = hn::Add(first, moment);
    second = hn::Add(second, hn::Mul(moment, offset));
    offset = hn::Add(offset, all(1));
  }
  const Vector scale = hn::Div(all(1), total);
  const Vector shift = hn::Mul(first, scale);
  hn::Store(scale, d, &beliefs.scale[i]);
  hn::Store(hn::Add(mean, shift), d, &beliefs.mean[i]);
  hn::Store(hn::Max(hn::NegMulAdd(shift, shift, hn::Mul(second, scale)), all(0)), d,
            &beliefs.variance[i]);
}

HWY_INLINE float* mass_of(Beliefs& beliefs, std::size_t i) {
  return &beliefs.mass[i / lanes * lanes * (2 * beliefs.l + 1) + i % lanes];
}

Field field(const Beliefs& beliefs, const std::int8_t* inputs) {
  Vector mean = all(0);
  Vector variance = mean;
  for (std::size_t i = 0; i < beliefs.mean.size(); i += hn::Lanes(d)) {
    const Vector x = load(inputs + i);
    mean = hn::MulAdd(x, load(&beliefs.mean[i]), mean);
    variance = hn::MulAdd(hn::Mul(x, x), load(&beliefs.variance[i]), variance);
  }
  return {sum(mean), sum(variance)};
}

// The factor is Z to second order in this weight's part of the field, with the others averaged out:
// 1 + (Z′/Z)·x·(w - m) + ½·(Z″/Z)·x²·((w - m)² - v).
void weigh(Beliefs& beliefs, const std::int8_t* inputs, double first, double second) {
  for (std::size_t i = 0; i < beliefs.mean.size(); i += hn::Lanes(d)) {
    const Vector x = load(inputs + i);
    const Vector scale = load(&beliefs.scale[i]);
    const Vector linear = hn::Mul(hn::Mul(all(first), x), scale);
    const Vector square = hn::Mul(hn::Mul(all(second / 2), hn::Mul(x, x)), scale);
    const Vector constant = hn::NegMulAdd(square, load(&beliefs.variance[i]), scale);
    const Vector least = hn::Mul(all(least_factor), scale);
    revise(beliefs, i, mass_of(beliefs, i), [&](Vector p, std::size_t, Vector offset) HWY_ATTR {
      const Vector factor = hn::MulAdd(hn::MulAdd(square, offset, linear), offset, constant);
      return hn::Mul(p, hn::Max(factor, least));
    });
  }
}

/// Shifts the mass by `by` values in the lanes where `up` or `down` is 1, and piles it at the
/// bounds. Returns the mass that a bound stopped.
HWY_INLINE Vector shift(const float* from, float* to, std::size_t values, std::size_t by, Vector up,
                        Vector down) {
  const Vector stay = hn::Sub(all(1), hn::Add(up, down));
  const std::size_t gap = by * lanes;
  const std::size_t last = (values - 1) * lanes;
  for (std::size_t at = 0; at <= last; at += lanes) {
    Vector p = hn::Mul(stay, load(from + at));
    if (at >= gap) p = hn::MulAdd(up, load(from + at - gap), p);
    if (at + gap <= last) p = hn::MulAdd(down, load(from + at + gap), p);
    hn::Store(p, d, to + at);
  }
  Vector below = all(0);
  Vector above = below;
  for (std::size_t at = 0; at < gap; at += lanes) {
    below = hn::MulAdd(down, load(from + at), below);
    above = hn::MulAdd(up, load(from + last - at), above);
  }
  hn::Store(hn::Add(load(to), below), d, to);
  hn::Store(hn::Add(load(to + last), above), d, to + last);
  return hn::Add(below, above);
}

// Each lane moves by its own input, so the move is made of one shift for each bit of M.
void move(Beliefs& beliefs, const std::int8_t* inputs, int direction, double chance,
          std::int8_t* unclipped) {
  constexpr std::size_t most = (2 * Settings::max_l + 1) * lanes;
  HWY_ALIGN std::array<float, 2 * most> scratch;
  const std::size_t values = 2 * beliefs.l + 1;
  for (std::size_t i = 0; i < beliefs.mean.size(); i += hn::Lanes(d)) {
    float* const mass = mass_of(beliefs, i);
    const float* moved = mass;
    Vector rest = hn::Mul(load(inputs + i), all(direction));
    Vector stopped = all(0);
    for (unsigned by = std::bit_floor<unsigned>(beliefs.m); by > 0; by /= 2) {
      const Vector up = hn::IfThenElseZero(hn::Ge(rest, all(by)), all(1));
      const Vector down = hn::IfThenElseZero(hn::Ge(hn::Neg(rest), all(by)), all(1));
      rest = hn::MulAdd(hn::Sub(down, up), all(by), rest);
      float* const to = scratch.data() + (moved == scratch.data() ? most : 0);
      // Whatever an earlier shift stopped lies at the bound, and is stopped again.
      stopped = hn::Max(stopped, shift(moved, to, values, by, up, down));
      moved = to;
    }
    const Vector scale = load(&beliefs.scale[i]);
    const Vector moves = hn::Mul(all(chance), scale);
    const Vector stays = hn::Sub(scale, moves);
    const Vector share = hn::Mul(hn::NegMulAdd(moves, stopped, all(1)), all(whole_share));
    hn::StoreU(hn::DemoteTo(bytes, hn::NearestInt(share)), bytes, unclipped + i);
    revise(beliefs, i, mass, [&](Vector p, std::size_t at, Vector) HWY_ATTR {
      return hn::MulAdd(moves, load(moved + at), hn::Mul(stays, p));
    });
  }
}

void add_inputs(Floats& slopes, const std::int8_t* x, double factor) {
  for (std::size_t i = 0; i < slopes.size(); i += hn::Lanes(d)) {
    hn::Store(hn::MulAdd(load(x + i), all(factor), load(&slopes[i])), d, &slopes[i]);
  }
}

/// Returns the mean square of the shares.
double keep_shares(Floats& slopes, const std::int8_t* shares) {
  Vector squares = all(0);
  for (std::size_t i = 0; i < slopes.size(); i += hn::Lanes(d)) {
    const Vector share = hn::Mul(load(shares + i), all(1.0 / whole_share));
    hn::Store(hn::Mul(share, load(&slopes[i])), d, &slopes[i]);
    squares = hn::MulAdd(share, share, squares);
  }
  return sum(squares) / static_cast<double>(slopes.size());
}

double dot(const Floats& slopes, const std::int8_t* x) {
  Vector total = all(0);
  for (std::size_t i = 0; i < slopes.size(); i += hn::Lanes(d)) {
    total = hn::MulAdd(load(x + i), load(&slopes[i]), total);
  }
  return sum(total);
}

}  // namespace treekey::lab::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace treekey::lab {

HWY_EXPORT(field);
HWY_EXPORT(weigh);
HWY_EXPORT(move);
HWY_EXPORT(add_inputs);
HWY_EXPORT(keep_shares);
HWY_EXPORT(dot);

Beliefs::Beliefs(const Settings& settings)
    : l(settings.l()),
      m(settings.m()),
      mass(padded(settings.n()) * (2 * l + 1), 1),
      scale(padded(settings.n()), 1.0F / static_cast<float>(2 * l + 1)),
      mean(scale.size(), 0),
      variance(scale.size(), static_cast<float>(l * (l + 1)) / 3) {}

Field Beliefs::field(const std::int8_t* x) const { return HWY_DYNAMIC_DISPATCH(field)(*this, x); }

void Beliefs::weigh(const std::int8_t* x, double first, double second) {
  HWY_DYNAMIC_DISPATCH(weigh)(*this, x, first, second);
}

void Beliefs::move(const std::int8_t* x, int direction, double chance, std::int8_t* unclipped) {
  HWY_DYNAMIC_DISPATCH(move)(*this, x, direction, chance, unclipped);
}

double Beliefs::chance(std::size_t weight, int value) const {
  return mass[(weight / lanes * (2 * l + 1) + value + l) * lanes + weight % lanes] * scale[weight];
}

void Hindsight::before_output(const std::int8_t* x, double first, double second) {
  HWY_DYNAMIC_DISPATCH(add_inputs)(slopes, x, first);
  curvature = std::max(0.0, curvature - second);
}

void Hindsight::before_move(const std::int8_t* unclipped) {
  curvature *= HWY_DYNAMIC_DISPATCH(keep_shares)(slopes, unclipped);
}

double Hindsight::slope(const std::int8_t* x) const { return HWY_DYNAMIC_DISPATCH(dot)(slopes, x); }

}  // namespace treekey::lab
#endif
