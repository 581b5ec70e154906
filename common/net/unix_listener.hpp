#pragma once

#include <sys/stat.h>

#include <boost/asio/local/stream_protocol.hpp>

#include "common/net/asio.hpp"
#include "common/util/fail.hpp"
#include "common/util/files.hpp"
#include "common/util/text.hpp"

namespace treekey {

/// Creates a socket file with exactly this mode, and listens on it. Nothing may be at `path` yet.
/// An error ends with `remedy`.
inline asio::local::stream_protocol::acceptor listen_unix(asio::io_context& context,
                                                          const Path& path, mode_t mode,
                                                          std::string_view remedy) {
  using Unix = asio::local::stream_protocol;
  const SocketName name(path);
  try {
    Unix::acceptor acceptor(context, Unix());
    acceptor.bind(Unix::endpoint(name.get()));
    // Nobody can connect before listen(), so the mode is in place in time, whatever the umask.
    if (chmod(path.c_str(), mode) != 0) {
      throw boost::system::system_error(errno, boost::system::system_category());
    }
    acceptor.listen();
    return acceptor;
  } catch (const boost::system::system_error& error) {
    fail(ErrorCode::failed, "cannot listen on {}: {}; {}", printable(path.string()),
         error.code().message(), remedy);
  }
}

}  // namespace treekey
