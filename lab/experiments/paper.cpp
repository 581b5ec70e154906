#include "lab/experiments/paper.hpp"

#include <charconv>
#include <utility>

#include "common/tpm/equalization.hpp"
#include "lab/experiments/published.hpp"
#include "lab/input/parse.hpp"

namespace treekey::lab {
namespace {

constexpr int l = 8;
constexpr std::size_t stream_bits = 1'000'000;

using Bits = std::vector<bool>;

void append(const Secret& secret, Bits& bits) {
  const Bits more = unpack_bits(secret.bytes());
  bits.insert(bits.end(), more.begin(), more.end());
}

struct Source {
  std::string_view name;
  void (*append)(WeightView, Bits&);
  std::string_view published;
};

std::array<Source, 4> sources(const published::Column& column) {
  return {{
      {"before", append_nibbles, column.before},
      {"equalized",
       [](WeightView w, Bits& bits) { append_nibbles(drop_out(w, equalize(w, l), l), bits); }},
      {"hashed", [](WeightView w, Bits& bits) { append(substitute(w, l), bits); }},
      {"after", [](WeightView w, Bits& bits) { append(equalized_secret(w, l), bits); },
       column.after},
  }};
}

std::vector<nist::PValues> read_lists(std::string_view text) {
  std::vector<nist::PValues> lists;
  nist::PValues list;
  for (const char* at = text.begin(); at != text.end(); ++at) {
    if (*at == ' ') continue;
    at = std::from_chars(at, text.end(), list.emplace_back()).ptr;
    if (*at == ';') lists.push_back(std::exchange(list, {}));
  }
  return lists;
}

/// Takes runs in order until there are enough bits. `runs` grows as needed, for all sources.
Bits gather(const Experiment& experiment, const Source& source, std::vector<Weights>& runs,
            std::size_t& used) {
  constexpr std::size_t at_once = 500;
  Bits bits;
  for (; bits.size() < stream_bits; ++used) {
    if (used == runs.size()) {
      runs.resize(used + at_once);
      in_parallel("gathering bits", at_once, experiment.threads, [&](std::size_t i) {
        runs[used + i] = synchronize(experiment, used + i).weights;
      });
    }
    if (!runs[used].empty()) source.append(runs[used], bits);
  }
  bits.resize(stream_bits);
  return bits;
}

std::vector<Stream> test_streams(const Experiment& experiment, const published::Column& column) {
  std::vector<Weights> runs;
  std::vector<Stream> streams;
  std::vector<Bits> bits;
  for (const Source& source : sources(column)) {
    streams.push_back({.name = source.name, .published = read_lists(source.published)});
    bits.push_back(gather(experiment, source, runs, streams.back().runs));
  }
  in_parallel("testing streams", streams.size(), experiment.threads,
              [&](std::size_t i) { streams[i].assessment = nist::assess(bits[i], 1, 0, 1); });
  return streams;
}

}  // namespace

void append_nibbles(WeightView weights, Bits& bits) {
  for (const std::int8_t weight : weights) {
    if (weight == 0) continue;
    const int rank = weight < 0 ? weight + l : weight + l - 1;
    for (int place = 0; place < 4; ++place) bits.push_back((rank >> place & 1) != 0);
  }
}

std::vector<Reproduction> reproduce_paper(Experiment experiment) {
  std::vector<Reproduction> result;
  for (const published::Column& column : published::columns) {
    experiment.settings = Settings(3, l, column.m, 60, Rule::hebbian);
    experiment.batch = 1;
    result.push_back({simulate(experiment), column.extreme_share, published::max_deviation,
                      test_streams(experiment, column)});
  }
  return result;
}

}  // namespace treekey::lab
