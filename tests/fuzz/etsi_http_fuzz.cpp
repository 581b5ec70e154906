// The gateway's HTTP framing. An input is four bytes that say where to split, and then a
// connection's bytes. No split may reach an assertion, or change a request that is read.

#include <algorithm>
#include <cstdlib>
#include <random>

#include "client/etsi/http.hpp"
#include "common/util/fail.hpp"

namespace treekey::etsi {
namespace {

template <typename NextSize>
std::vector<HttpRequest> read_all(std::string_view bytes, NextSize next_size) {
  std::vector<HttpRequest> requests;
  try {
    for (HttpReader reader; !bytes.empty();) {
      const std::string_view piece = bytes.substr(0, next_size());
      bytes.remove_prefix(piece.size());
      reader.add(piece);
      while (std::optional<HttpRequest> request = reader.next()) requests.push_back(*request);
      reader.take_expectation();
    }
  } catch (const Error& error) {
    if (error.code() != ErrorCode::invalid) std::abort();
  }
  return requests;
}

void fuzz(std::string_view input) {
  const std::string_view seed = input.substr(0, 4);
  const std::string_view bytes = input.substr(seed.size());
  std::seed_seq sequence(seed.begin(), seed.end());
  std::minstd_rand random(sequence);
  const auto whole = read_all(bytes, [&] { return bytes.size(); });
  for (const unsigned longest : {1, 4, 64}) {
    const auto split = read_all(bytes, [&] { return 1 + random() % longest; });
    if (split != whole) std::abort();
  }
}

}  // namespace
}  // namespace treekey::etsi

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  treekey::etsi::fuzz(treekey::as_chars({data, size}));
  return 0;
}
