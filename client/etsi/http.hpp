#pragma once

#include <memory>
#include <optional>
#include <string>

#include "common/util/wipe.hpp"

/// HTTP/1 messages, on Beast and with no I/O.
namespace treekey::etsi {

/// The only statuses that the standard has.
enum class HttpStatus { ok = 200, bad_request = 400, unauthorized = 401, unavailable = 503 };

struct Response {
  HttpStatus status;
  WipedVector<char> body;  ///< JSON
};

struct HttpRequest {
  std::string method;
  std::string target;
  std::string body;
  bool keep_alive = false;

  bool operator==(const HttpRequest&) const = default;
};

/// Cuts a connection's bytes into requests.
class HttpReader {
 public:
  static constexpr std::size_t max_header_size = 8 << 10;
  static constexpr std::size_t max_body_size = 256 << 10;

  HttpReader();
  ~HttpReader();

  /// Only after next() has come back empty.
  void add(std::string_view bytes) { unread_ += bytes; }
  /// Empty if it needs more bytes. Throws ErrorCode::invalid for a message that is not HTTP or
  /// passes a limit, after which the reader is of no use.
  std::optional<HttpRequest> next();

  /// Whether a request has begun and not ended.
  [[nodiscard]] bool in_request() const { return partial_ != nullptr; }
  /// True once, when the client waits for format_continue() before it sends the body.
  bool take_expectation();

 private:
  struct Partial;
  std::unique_ptr<Partial> partial_;
  std::string unread_;
};

/// In one piece of wiped storage, since Asio would gather several on its stack.
WipedVector<char> format_response(const Response& response, bool keep_alive, bool with_body = true);
WipedVector<char> format_continue();

}  // namespace treekey::etsi
