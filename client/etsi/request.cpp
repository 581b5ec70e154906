#include "client/etsi/request.hpp"

#include <algorithm>
#include <boost/json/parse.hpp>
#include <boost/url/parse.hpp>
#include <charconv>

#include "common/protocol/key_schedule.hpp"
#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey::etsi {
namespace {

namespace json = boost::json;
namespace urls = boost::urls;

/// What the query and the body say, by name.
class Parameters {
 public:
  Parameters(const urls::url_view& url, std::string_view body) {
    for (const auto& parameter : url.params()) query_.emplace_back(parameter.key, parameter.value);
    body = trim(body);
    if (body.empty()) return;
    json::parse_options options;
    options.max_depth = max_json_depth;
    boost::system::error_code error;
    json::value parsed = json::parse(body, error, {}, options);
    if (error == json::error::too_deep) {
      reject("the body nests deeper than {} levels; send a flatter one", max_json_depth);
    }
    if (error) reject("the body is not JSON ({}); send one JSON object in UTF-8", error.message());
    if (parsed.is_null()) return;
    if (!parsed.is_object()) reject("the body is not a JSON object; put its fields in braces");
    body_ = std::move(parsed.get_object());
  }

  /// Every value given for `name`. A null counts as none.
  [[nodiscard]] std::vector<const json::value*> all(std::string_view name) const {
    std::vector<const json::value*> values;
    for (const auto& [key, value] : query_) {
      if (key == name) values.push_back(&value);
    }
    const json::value* field = body_.if_contains(name);
    if (field != nullptr && !field->is_null()) values.push_back(field);
    return values;
  }

 private:
  std::vector<std::pair<std::string, json::value>> query_;
  json::object body_;
};

urls::url_view parse_target(std::string_view target) {
  const auto url =
      target.starts_with('/') ? urls::parse_origin_form(target) : urls::parse_uri(target);
  if (!url) reject("the URL is malformed; percent-encode the SAE ID and the query");
  return *url;
}

Request route(const urls::url_view& url) {
  std::vector<std::string> path;
  for (std::string segment : url.segments()) {
    if (!segment.empty()) path.push_back(std::move(segment));
  }
  if (path.size() == 5 && path[0] == "api" && path[1] == "v1" && path[2] == "keys") {
    if (path[4] == "status") return {Operation::status, path[3]};
    if (path[4] == "enc_keys") return {Operation::enc_keys, path[3]};
    if (path[4] == "dec_keys") return {Operation::dec_keys, path[3]};
  }
  reject("there is no such path; use /api/v1/keys/SAE_ID/ and then status, enc_keys or dec_keys");
}

/// Takes 256, 256.0 and "256" alike.
std::optional<std::int64_t> whole_number(const json::value& value) {
  if (const json::string* text = value.if_string()) {
    std::int64_t number = 0;
    const auto [stop, error] = std::from_chars(text->begin(), text->end(), number);
    return error == std::errc() && stop == text->end() ? std::optional(number) : std::nullopt;
  }
  // The conversion would overflow on a double beyond this.
  if (value.is_double() && std::abs(value.get_double()) > 1e18) return std::nullopt;
  boost::system::error_code error;
  const auto number = value.to_number<std::int64_t>(error);
  return error ? std::nullopt : std::optional(number);
}

struct Range {
  std::string_view name;
  std::int64_t least;
  std::int64_t most;
  std::int64_t usual;
  std::int64_t step;
};

constexpr Range number_range{"number", 1, max_key_per_request, 1, 1};
constexpr Range size_range{"size", KeyUse::min_bits, KeyUse::max_bits, KeyUse::default_bits, 8};

unsigned read_number(const Parameters& parameters, const Range& range) {
  std::optional<std::int64_t> found;
  for (const json::value* value : parameters.all(range.name)) {
    const std::optional<std::int64_t> number = whole_number(*value);
    // The standard fixes this message for size.
    if (number && *number % range.step != 0) {
      reject("{} shall be a multiple of {}", range.name, range.step);
    }
    if (!number || *number < range.least || *number > range.most) {
      reject("{} shall be a whole number from {} to {}", range.name, range.least, range.most);
    }
    if (found && found != number) {
      reject("{} is given as both {} and {}; give it once", range.name, *found, *number);
    }
    found = number;
  }
  return static_cast<unsigned>(found.value_or(range.usual));
}

/// Clients write "none" as [], {} and [{}].
bool asks_for(const Parameters& parameters, std::string_view name) {
  const auto is_blank = [](const json::value& value) {
    return (value.is_object() && value.get_object().empty()) ||
           (value.is_string() && value.get_string().empty());
  };
  return std::ranges::any_of(parameters.all(name), [&](const json::value* value) {
    return value->is_array() ? !std::ranges::all_of(value->get_array(), is_blank)
                             : !is_blank(*value);
  });
}

void read_key_request(const Parameters& parameters, Request& request) {
  if (asks_for(parameters, "additional_slave_SAE_IDs")) {
    reject("multicast is not offered (max_SAE_ID_count is 0); leave out additional_slave_SAE_IDs");
  }
  if (asks_for(parameters, "extension_mandatory")) {
    reject("not all extension_mandatory parameters are supported");
  }
  request.number = read_number(parameters, number_range);
  request.size = read_number(parameters, size_range);
}

std::vector<std::string> read_key_ids(const Parameters& parameters) {
  constexpr std::string_view remedy = R"(send ?key_ID=UUID or {"key_IDs": [{"key_ID": "UUID"}]})";
  std::vector<const json::value*> given = parameters.all("key_ID");
  for (const json::value* list : parameters.all("key_IDs")) {
    if (!list->is_array()) reject("key_IDs is not a list; {}", remedy);
    for (const json::value& item : list->get_array()) {
      given.push_back(item.is_object() ? item.get_object().if_contains("key_ID") : nullptr);
      if (given.back() == nullptr) reject("an item of key_IDs has no key_ID; {}", remedy);
    }
  }
  if (given.empty()) reject("no key_ID is given; {}", remedy);
  if (given.size() > max_key_per_request) {
    reject("{} key IDs are given; ask for at most {} at once", given.size(), max_key_per_request);
  }
  std::vector<std::string> ids;
  for (const json::value* id : given) {
    if (!id->is_string()) reject("a key_ID is not a string; {}", remedy);
    ids.push_back(to_string(KeyId::parse(id->get_string())));
  }
  std::vector<std::string_view> sorted(ids.begin(), ids.end());
  std::ranges::sort(sorted);
  if (const auto twice = std::ranges::adjacent_find(sorted); twice != sorted.end()) {
    reject("key_ID {} is given twice; a key is delivered only once, so name it once", *twice);
  }
  return ids;
}

}  // namespace

Request parse_request(std::string_view method, std::string_view target, std::string_view body) {
  if (method != "GET" && method != "POST") {
    reject("the method {} is not offered; use GET or POST", quote(method));
  }
  const urls::url_view url = parse_target(target);
  Request request = route(url);
  const Parameters parameters(url, body);
  if (request.operation == Operation::enc_keys) read_key_request(parameters, request);
  if (request.operation == Operation::dec_keys) request.key_ids = read_key_ids(parameters);
  return request;
}

}  // namespace treekey::etsi
