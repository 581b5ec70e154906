#pragma once

#include <boost/asio/local/stream_protocol.hpp>

#include "client/etsi/tls.hpp"
#include "common/net/asio.hpp"

/// How "treekey-etsi reload" reaches a running gateway. Unlike SIGHUP, this gives the caller the
/// result, and can bring along a private key that the gateway's user may not read.
namespace treekey::etsi {

/// The gateway's end: a Unix socket that only its own user and root can use.
class ReloadSocket {
 public:
  /// Throws Error if the reload is refused.
  using Reload = std::function<void(std::optional<FreshCredential>)>;

  ReloadSocket(asio::io_context& context, Path path, Reload reload);
  ReloadSocket(const ReloadSocket&) = delete;
  ReloadSocket& operator=(const ReloadSocket&) = delete;
  ~ReloadSocket();

  void close() { acceptor_.close(); }

 private:
  Task<> serve(asio::local::stream_protocol::socket socket);

  Path path_;
  Reload reload_;
  asio::local::stream_protocol::acceptor acceptor_;
};

/// Waits for the result, and throws the gateway's error. `credential_source` may be empty.
void request_reload(const Path& socket, const Path& credential_source);

}  // namespace treekey::etsi
