#include "lab/nist/spectrum.hpp"

// The header is a template. The compiled library has single precision, which would put some bins
// on the wrong side of the test's threshold.
#include <kissfft/kissfft.hh>
#include <numbers>

#include "lab/statistics.hpp"

namespace treekey::lab::nist {
namespace {

using Signal = std::vector<std::complex<double>>;

bool has_no_factor_above(std::size_t n, std::size_t largest) {
  for (std::size_t factor = 2; factor <= largest; ++factor) {
    while (n % factor == 0) n /= factor;
  }
  return n == 1;
}

Signal transform(const kissfft<double>& plan, const Signal& input) {
  Signal output(input.size());
  plan.transform(input.data(), output.data());
  return output;
}

/// The first half of the transform but for each bin's phase, as a convolution of any convenient
/// length (Bluestein, 1970). kissfft alone takes n·p steps where n has the prime factor p.
Signal chirp_transform(Signal signal) {
  const std::size_t n = signal.size();
  std::size_t size = n + n / 2;
  while (!has_no_factor_above(size, 5)) ++size;
  signal.resize(size);
  Signal chirp(size);
  for (std::size_t i = 0; i < n; ++i) {
    const auto turn = std::polar(1.0, std::numbers::pi * ratio(i * i % (2 * n), n));
    signal[i] *= std::conj(turn);
    chirp[(size - i) % size] = turn;
    if (i < n / 2) chirp[i] = turn;
  }
  const kissfft<double> plan(size, false);
  signal = transform(plan, signal);
  chirp = transform(plan, chirp);
  // Conjugating lets the forward plan do the inverse transform.
  for (std::size_t i = 0; i < size; ++i)
    signal[i] = std::conj(signal[i] * chirp[i]) * ratio(1, size);
  return transform(plan, signal);
}

}  // namespace

std::vector<double> power_spectrum(Bits bits) {
  constexpr std::size_t largest_quick_factor = 31;
  Signal signal(bits.size());
  for (std::size_t i = 0; i < bits.size(); ++i) signal[i] = 2.0 * bits[i] - 1;
  signal = has_no_factor_above(bits.size(), largest_quick_factor)
               ? transform(kissfft<double>(bits.size(), false), signal)
               : chirp_transform(std::move(signal));
  std::vector<double> power(bits.size() / 2);
  for (std::size_t i = 0; i < power.size(); ++i) power[i] = std::norm(signal[i]);
  return power;
}

}  // namespace treekey::lab::nist
