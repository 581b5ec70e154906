#include "lab/nist/tests.hpp"

#include <algorithm>
#include <array>
#include <bitset>
#include <cmath>
#include <numbers>
#include <numeric>

#include "lab/nist/spectrum.hpp"
#include "lab/statistics.hpp"

namespace treekey::lab::nist {
namespace {

using Counts = std::vector<std::size_t>;

double real(auto count) { return static_cast<double>(count); }
double ones(Bits bits) { return real(std::ranges::count(bits, 1)); }
double normal_cdf(double z) { return std::erfc(-z / std::numbers::sqrt2) / 2; }
double two_sided(double z) { return 2 * normal_cdf(-std::abs(z)); }

/// The whole blocks of `size` bits.
std::vector<Bits> blocks(Bits bits, std::size_t size) {
  std::vector<Bits> result;
  for (; bits.size() >= size; bits = bits.subspan(size)) result.push_back(bits.first(size));
  return result;
}

/// The first bit is the most significant.
std::uint32_t word(Bits bits) {
  std::uint32_t value = 0;
  for (const std::uint8_t bit : bits) value = value << 1 | bit;
  return value;
}

/// How often each m-bit word occurs. With `wrap`, words run on from the end into the start.
Counts count_words(Bits bits, std::size_t m, bool wrap) {
  Counts counts(std::size_t{1} << m);
  std::size_t window = word(wrap ? bits.last(m - 1) : bits.first(m - 1));
  for (const std::uint8_t bit : wrap ? bits : bits.subspan(m - 1)) {
    window = (window << 1 | bit) & (counts.size() - 1);
    ++counts[window];
  }
  return counts;
}

/// Sorts blocks by `measure` into classes that start at `lowest`, with both ends open, and tests
/// the counts against the classes' probabilities.
PValues classify(Bits bits, std::size_t size, int (*measure)(Bits), int lowest,
                 const std::vector<double>& probabilities) {
  Counts counts(probabilities.size());
  const int last = static_cast<int>(counts.size()) - 1;
  for (const Bits block : blocks(bits, size))
    ++counts[std::clamp(measure(block) - lowest, 0, last)];
  return {goodness_of_fit(counts, probabilities)};
}

PValues frequency(Bits bits) {
  const double n = real(bits.size());
  return {two_sided((2 * ones(bits) - n) / std::sqrt(n))};
}

PValues block_frequency(Bits bits) {
  constexpr std::size_t m = 128;
  const std::vector<Bits> all = blocks(bits, m);
  double statistic = 0;
  for (const Bits block : all) statistic += 4 * m * std::pow(ones(block) / m - 0.5, 2);
  return {chi_squared_tail(statistic, real(all.size()))};
}

PValues runs(Bits bits) {
  const double n = real(bits.size());
  const double share = ones(bits) / n;
  if (std::abs(share - 0.5) > 2 / std::sqrt(n)) return {0.0};  // the test's frequency prerequisite
  double count = 1;
  for (std::size_t i = 1; i < bits.size(); ++i) count += bits[i] ^ bits[i - 1];
  const double change = 2 * share * (1 - share);
  return {two_sided((count - n * change) / (std::sqrt(n) * change))};
}

int longest_run_of_ones(Bits block) {
  int longest = 0;
  int run = 0;
  for (const std::uint8_t bit : block) {
    run = (run + 1) * bit;
    longest = std::max(longest, run);
  }
  return longest;
}

PValues longest_run(Bits bits) {
  if (bits.size() < 6272) {
    return classify(bits, 8, longest_run_of_ones, 1, {0.21484375, 0.3671875, 0.23046875, 0.1875});
  }
  if (bits.size() < 750'000) {
    return classify(bits, 128, longest_run_of_ones, 4,
                    {0.1174035788, 0.242955959, 0.249363483, 0.17517706, 0.102701071, 0.112398847});
  }
  return classify(bits, 10'000, longest_run_of_ones, 10,
                  {0.0882, 0.2092, 0.2483, 0.1933, 0.1208, 0.0675, 0.0727});
}

constexpr int matrix_side = 32;

int matrix_rank(Bits block) {
  std::vector<std::uint32_t> basis;
  for (const Bits bits : blocks(block, matrix_side)) {
    std::uint32_t row = word(bits);
    for (const std::uint32_t earlier : basis) row = std::min(row, row ^ earlier);
    if (row != 0) basis.push_back(row);
  }
  return static_cast<int>(basis.size());
}

/// Section 3.5.
double rank_probability(int r) {
  double p = std::exp2(r * (2 * matrix_side - r) - matrix_side * matrix_side);
  for (int i = 0; i < r; ++i) {
    p *= std::pow(1 - std::exp2(i - matrix_side), 2) / (1 - std::exp2(i - r));
  }
  return p;
}

PValues rank(Bits bits) {
  const double full = rank_probability(matrix_side);
  const double one_less = rank_probability(matrix_side - 1);
  return classify(bits, matrix_side * matrix_side, matrix_rank, matrix_side - 2,
                  {1 - full - one_less, one_less, full});
}

PValues spectral(Bits bits) {
  const double n = real(bits.size());
  const double limit = n * std::log(20);
  const auto low = std::ranges::count_if(power_spectrum(bits), [&](double p) { return p < limit; });
  return {two_sided((real(low) - 0.95 * n / 2) / std::sqrt(n * 0.95 * 0.05 / 4))};
}

constexpr int template_bits = 9;

bool is_aperiodic(unsigned pattern) {
  for (int size = 1; size < template_bits; ++size) {
    if (pattern >> (template_bits - size) == pattern % (1U << size)) return false;
  }
  return true;
}

// An aperiodic word cannot overlap itself, so one count of all windows serves every template.
PValues non_overlapping_template(Bits bits) {
  constexpr std::size_t block_count = 8;
  constexpr unsigned words = 1 << template_bits;
  const std::size_t m = bits.size() / block_count;
  const double mean = ratio(m - template_bits + 1, words);
  const double variance = real(m) * (1.0 / words - (2.0 * template_bits - 1) / (words * words));
  std::vector<double> statistics(words);
  for (const Bits block : blocks(bits, m)) {
    const Counts counts = count_words(block, template_bits, false);
    for (unsigned i = 0; i < words; ++i) {
      statistics[i] += std::pow(real(counts[i]) - mean, 2) / variance;
    }
  }
  PValues result;
  for (unsigned i = 0; i < words; ++i) {
    if (is_aperiodic(i)) result.push_back(chi_squared_tail(statistics[i], block_count));
  }
  return result;
}

int windows_of_ones(Bits block) {
  return static_cast<int>(count_words(block, template_bits, false).back());
}

// The compound Poisson approximation of section 3.8 at η = 1, which the reference still uses.
PValues overlapping_template(Bits bits) {
  std::vector<double> probabilities{std::exp(-1)};
  for (int u = 1; u < 5; ++u) {
    double sum = 0;
    for (int l = 1; l <= u; ++l) {
      sum += std::tgamma(u) / (std::tgamma(l) * std::tgamma(u - l + 1) * std::tgamma(l + 1));
    }
    probabilities.push_back(std::exp(-1) * std::exp2(-u) * sum);
  }
  probabilities.push_back(1 - std::reduce(probabilities.begin(), probabilities.end()));
  return classify(bits, 1032, windows_of_ones, 0, probabilities);
}

PValues universal(Bits bits) {
  struct Row {
    std::size_t l;
    double mean, variance;
  };
  // Section 2.9.4, as far as streams of `longest_stream` bits reach.
  constexpr std::array<Row, 4> table{
      {{6, 5.2177052, 2.954}, {7, 6.1962507, 3.125}, {8, 7.1836656, 3.238}, {9, 8.1764248, 3.311}}};
  Row row = table.front();
  for (const Row& longer : table) {
    if (bits.size() >= (1010 * longer.l) << longer.l) row = longer;
  }
  const std::size_t q = std::size_t{10} << row.l;
  Counts last_seen(std::size_t{1} << row.l);
  std::size_t position = 0;
  double sum = 0;
  for (const Bits block : blocks(bits, row.l)) {
    std::size_t& last = last_seen[word(block)];
    if (++position > q) sum += std::log2(real(position - last));
    last = position;
  }
  const double k = real(position - q);
  const double l = real(row.l);
  const double c = 0.7 - 0.8 / l + (4 + 32 / l) * std::pow(k, -3 / l) / 15;
  return {two_sided((sum / k - row.mean) / (c * std::sqrt(row.variance / k)))};
}

constexpr int register_block = 500;

/// Berlekamp-Massey.
int shortest_register(Bits block) {
  using Polynomial = std::bitset<register_block + 1>;
  Polynomial current = 1;
  Polynomial shifted = 1;  // the polynomial before the last change of length, times xᵏ since then
  Polynomial recent;       // the latest bit lowest
  int length = 0;
  for (int i = 0; i < register_block; ++i) {
    (recent <<= 1)[0] = block[i] != 0;
    shifted <<= 1;
    if ((current & recent).count() % 2 == 0) continue;
    const Polynomial before = current;
    current ^= shifted;
    if (2 * length <= i) {
      length = i + 1 - length;
      shifted = before;
    }
  }
  return length;
}

// For an even block size the publication's T is the length less half the block.
PValues linear_complexity(Bits bits) {
  return classify(bits, register_block, shortest_register, register_block / 2 - 3,
                  {0.01047, 0.03125, 0.125, 0.5, 0.25, 0.0625, 0.020833});
}

PValues serial(Bits bits) {
  constexpr int m = 16;
  const auto psi_squared = [&](int size) {
    double sum = 0;
    for (const std::size_t count : count_words(bits, size, true)) sum += real(count * count);
    return sum * std::exp2(size) / real(bits.size()) - real(bits.size());
  };
  const std::array psi{psi_squared(m), psi_squared(m - 1), psi_squared(m - 2)};
  return {chi_squared_tail(psi[0] - psi[1], std::exp2(m - 1)),
          chi_squared_tail(psi[0] - 2 * psi[1] + psi[2], std::exp2(m - 2))};
}

PValues approximate_entropy(Bits bits) {
  constexpr int m = 10;
  const auto entropy = [&](int size) {
    std::vector<double> shares;
    for (const std::size_t count : count_words(bits, size, true)) {
      shares.push_back(ratio(count, bits.size()));
    }
    return shannon_entropy(shares);
  };
  const double shortfall = (1 - (entropy(m + 1) - entropy(m))) * std::numbers::ln2;
  return {chi_squared_tail(2 * real(bits.size()) * shortfall, std::exp2(m))};
}

/// The partial sums of the bits taken as ±1.
std::vector<int> walk(Bits bits) {
  std::vector<int> sums;
  sums.reserve(bits.size() + 1);
  int sum = 0;
  for (const std::uint8_t bit : bits) sums.push_back(sum += 2 * bit - 1);
  return sums;
}

double farthest_step_tail(int z, int n) {
  const auto phi = [&](int multiple) { return normal_cdf(real(multiple) * z / std::sqrt(n)); };
  double p = 1;
  for (int k = (-n / z + 1) / 4; k <= (n / z - 1) / 4; ++k) p -= phi(4 * k + 1) - phi(4 * k - 1);
  for (int k = (-n / z - 3) / 4; k <= (n / z - 1) / 4; ++k) p += phi(4 * k + 3) - phi(4 * k + 1);
  return std::clamp(p, 0.0, 1.0);
}

PValues cumulative_sums(Bits bits) {
  const std::vector<int> sums = walk(bits);
  const int low = std::min(0, std::ranges::min(sums));
  const int high = std::max(0, std::ranges::max(sums));
  const int n = static_cast<int>(bits.size());
  return {farthest_step_tail(std::max(high, -low), n),
          farthest_step_tail(std::max(high - sums.back(), sums.back() - low), n)};
}

/// The walk, closed with a zero. Empty if it has too few cycles for the excursion tests.
std::vector<int> cycles(Bits bits) {
  std::vector<int> sums = walk(bits);
  if (sums.back() != 0) sums.push_back(0);
  if (std::ranges::count(sums, 0) < least_cycles) sums.clear();
  return sums;
}

PValues random_excursions(Bits bits) {
  const std::vector<int> sums = cycles(bits);
  PValues result;
  if (sums.empty()) return result;
  for (const int state : {-4, -3, -2, -1, 1, 2, 3, 4}) {
    constexpr std::size_t most = 5;
    Counts counts(most + 1);
    std::size_t visits = 0;
    for (const int sum : sums) {
      if (sum == state) ++visits;
      if (sum != 0) continue;
      ++counts[std::min(visits, most)];
      visits = 0;
    }
    // Section 3.14: a cycle reaches the state with this chance, and leaves it for good with it too.
    const double reach = 0.5 / std::abs(state);
    std::vector<double> probabilities{1 - reach};
    for (std::size_t k = 1; k <= most; ++k) {
      probabilities.push_back(reach * std::pow(1 - reach, k - 1) * (k < most ? reach : 1));
    }
    result.push_back(goodness_of_fit(counts, probabilities));
  }
  return result;
}

PValues random_excursions_variant(Bits bits) {
  const std::vector<int> sums = cycles(bits);
  PValues result;
  if (sums.empty()) return result;
  const double j = real(std::ranges::count(sums, 0));
  for (int state = -9; state <= 9; ++state) {
    if (state == 0) continue;
    const double visits = real(std::ranges::count(sums, state));
    result.push_back(two_sided((visits - j) / std::sqrt(j * (4 * std::abs(state) - 2))));
  }
  return result;
}

constexpr std::array<Test, 15> all_tests{{
    {"Frequency", 100, frequency},
    {"BlockFrequency", 128, block_frequency},
    {"Runs", 100, runs},
    {"LongestRun", 128, longest_run},
    {"Rank", 38 * 1024, rank},
    {"FFT", 1000, spectral},
    // The publication names no size. This one expects five matches in each block.
    {"NonOverlappingTemplate", 8 * (5 * 512 + 8), non_overlapping_template},
    {"OverlappingTemplate", 1'000'000, overlapping_template},
    {"Universal", 387'840, universal},
    {"LinearComplexity", 1'000'000, linear_complexity},
    {"Serial", 1 << 19, serial},                           // m < ⌊log₂ n⌋ - 2
    {"ApproximateEntropy", 1 << 16, approximate_entropy},  // m < ⌊log₂ n⌋ - 5
    {"CumulativeSums", 100, cumulative_sums},
    {"RandomExcursions", 1'000'000, random_excursions},
    {"RandomExcursionsVariant", 1'000'000, random_excursions_variant},
}};

}  // namespace

std::span<const Test> tests() { return all_tests; }

}  // namespace treekey::lab::nist
