// The gateway's request parser. An input is a method, a target and a body, with line breaks
// between.

#include <algorithm>
#include <cstdlib>
#include <set>

#include "client/etsi/request.hpp"
#include "common/protocol/key_schedule.hpp"

namespace treekey::etsi {
namespace {

void require(bool promise) {
  if (!promise) std::abort();
}

std::string_view take_line(std::string_view& text) {
  const std::string_view line = text.substr(0, text.find('\n'));
  text.remove_prefix(std::min(line.size() + 1, text.size()));
  return line;
}

void check_limits(const Request& request) {
  require(!request.other_sae.empty());
  if (request.operation == Operation::enc_keys) {
    require(request.number >= 1 && request.number <= max_key_per_request);
    require(request.size >= KeyUse::min_bits && request.size <= KeyUse::max_bits);
    require(request.size % 8 == 0);
  }
  if (request.operation == Operation::dec_keys) {
    const std::vector<std::string>& ids = request.key_ids;
    require(!ids.empty() && ids.size() <= max_key_per_request);
    require(std::set(ids.begin(), ids.end()).size() == ids.size());
    for (const std::string& id : ids) require(id.size() == 36);
  }
}

void fuzz(std::string_view input) {
  const std::string_view method = take_line(input);
  const std::string_view target = take_line(input);
  try {
    check_limits(parse_request(method, target, input));
  } catch (const Error& error) {
    // The message goes into a JSON string, which must be valid text.
    const std::string_view message = error.what();
    require(error.code() == ErrorCode::invalid && !message.empty());
    require(std::ranges::all_of(message, [](char c) { return c >= ' ' && c <= '~'; }));
  }
}

}  // namespace
}  // namespace treekey::etsi

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  treekey::etsi::fuzz(treekey::as_chars({data, size}));
  return 0;
}
