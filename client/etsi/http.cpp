// The one file that includes Beast, which is slow to compile.

#include "client/etsi/http.hpp"

#include <boost/beast/core/buffers_range.hpp>
#include <boost/beast/http/empty_body.hpp>
#include <boost/beast/http/parser.hpp>
#include <boost/beast/http/serializer.hpp>
#include <boost/beast/http/span_body.hpp>
#include <boost/beast/http/string_body.hpp>

#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey::etsi {
namespace {

namespace http = boost::beast::http;
using boost::system::error_code;

constexpr unsigned http_1_1 = 11;

[[noreturn]] void refuse(const error_code& error) {
  if (error == http::error::header_limit) {
    reject("the header is longer than {} bytes; send long lists in the body",
           HttpReader::max_header_size);
  }
  if (error == http::error::body_limit) {
    reject("the body is longer than {} bytes; send a shorter one", HttpReader::max_body_size);
  }
  reject("the request is malformed ({}); send HTTP/1.1", error.message());
}

template <typename Body>
WipedVector<char> serialize(const http::response<Body>& message) {
  WipedVector<char> bytes;
  http::response_serializer<Body> serializer(message);
  for (error_code error; !serializer.is_done() && !error;) {
    serializer.next(error, [&](error_code&, const auto& buffers) {
      const std::size_t start = bytes.size();
      bytes.resize(start + boost::asio::buffer_size(buffers));
      serializer.consume(boost::asio::buffer_copy(boost::asio::buffer(bytes) + start, buffers));
    });
  }
  return bytes;
}

}  // namespace

struct HttpReader::Partial {
  http::request_parser<http::string_body> parser;
  std::size_t header_size = 0;
  bool continued = false;
};

HttpReader::HttpReader() = default;
HttpReader::~HttpReader() = default;

std::optional<HttpRequest> HttpReader::next() {
  if (!partial_) {
    // Some clients end a body with a line break that they do not count (RFC 9112, section 2.2).
    if (unread_.erase(0, unread_.find_first_not_of("\r\n")).empty()) return std::nullopt;
    partial_ = std::make_unique<Partial>();
    partial_->parser.header_limit(max_header_size);
    partial_->parser.body_limit(max_body_size);
  }
  auto& parser = partial_->parser;
  while (!parser.is_done()) {
    // Beast 1.81 to 1.86 assert on less than this of a last chunk, and no chunked body ends in
    // less.
    constexpr std::string_view last_chunk = "0\r\n\r\n";
    const bool in_header = !parser.is_header_done();
    if (unread_.size() < (!in_header && parser.chunked() ? last_chunk.size() : 1))
      return std::nullopt;
    error_code error;
    const std::size_t used = parser.put(boost::asio::buffer(unread_), error);
    unread_.erase(0, used);
    // Beast counts the request line and the fields apart, and chunk headers and trailers not at
    // all.
    partial_->header_size += in_header ? used : 0;
    const bool starved = error == http::error::need_more;
    if (partial_->header_size > max_header_size || (starved && unread_.size() >= max_header_size)) {
      refuse(http::error::header_limit);
    }
    if (starved) return std::nullopt;
    if (error) refuse(error);
  }
  auto message = std::exchange(partial_, nullptr)->parser.release();
  return HttpRequest{std::string(message.method_string()), std::string(message.target()),
                     std::move(message.body()), message.keep_alive()};
}

bool HttpReader::take_expectation() {
  return partial_ && partial_->parser.is_header_done() &&
         !std::exchange(partial_->continued, true) &&
         to_lower(partial_->parser.get()[http::field::expect]) == "100-continue";
}

WipedVector<char> format_response(const Response& response, bool keep_alive, bool with_body) {
  http::response<http::span_body<const char>> message(static_cast<http::status>(response.status),
                                                      http_1_1);
  message.set(http::field::content_type, "application/json");
  message.content_length(response.body.size());
  message.set(http::field::cache_control, "no-store");
  message.set(http::field::connection, keep_alive ? "keep-alive" : "close");
  if (with_body) message.body() = {response.body.data(), response.body.size()};
  return serialize(message);
}

WipedVector<char> format_continue() {
  return serialize(http::response<http::empty_body>(http::status::continue_, http_1_1));
}

}  // namespace treekey::etsi
