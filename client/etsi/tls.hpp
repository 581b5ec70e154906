#pragma once

#include <openssl/types.h>

#include <memory>
#include <span>
#include <stdexcept>

#include "client/etsi/config.hpp"

namespace treekey::etsi {

/// The gateway's certificate and key, and whom it trusts: TLS 1.2 or 1.3, always mutual.
class TlsContext {
 public:
  explicit TlsContext(const GatewayConfig& config);
  [[nodiscard]] SSL_CTX* get() const { return context_.get(); }

 private:
  std::unique_ptr<SSL_CTX, void (*)(SSL_CTX*)> context_;
};

/// Why a connection cannot go on.
class StreamEnd : public std::runtime_error {
 public:
  enum class Cause { closed, timeout, protocol };
  StreamEnd(Cause why, const std::string& text) : std::runtime_error(text), cause(why) {}
  Cause cause;
};

/// The server's end of TLS on a non-blocking socket, which it does not own. Each call blocks until
/// its deadline at most, and throws StreamEnd.
class TlsStream {
 public:
  TlsStream(const TlsContext& context, int socket);

  /// Returns the common name of the client's certificate, or "" unless it has exactly one.
  std::string accept(Time deadline);
  /// Returns how many bytes came, at least one.
  std::size_t read(std::span<char> buffer, Time deadline);
  void write(std::string_view bytes, Time deadline);
  /// Says goodbye, then discards input until the client closes. A socket closed with input unread
  /// sends a reset, which can cost the client the last answer. Does not throw.
  void close(Time deadline);

 private:
  template <typename Step>
  void complete(const Step& step, Time deadline);
  [[nodiscard]] bool await(short event, Time deadline) const;

  std::unique_ptr<SSL, void (*)(SSL*)> ssl_;
  int socket_;
  bool broken_ = false;
};

}  // namespace treekey::etsi
