#pragma once

#include <boost/asio/local/stream_protocol.hpp>

#include "common/net/asio.hpp"
#include "common/util/file_in_use.hpp"

namespace treekey {

/// The Unix socket on which clients call. Its owner and its group may connect.
class ControlSocket {
 public:
  using Unix = asio::local::stream_protocol;

  struct Handlers {
    /// The IDs are those that the kernel recorded at the connect(), so no later change of process
    /// can stand in for them.
    std::function<void(Unix::socket, uid_t user, std::vector<gid_t> groups)> accepted;
    /// See accept_all().
    std::function<bool(const SocketError&)> starved;
  };

  /// Listens at `path`, in place of any stale socket.
  ControlSocket(asio::io_context& context, const Path& path, Handlers handlers);
  ControlSocket(const ControlSocket&) = delete;
  ControlSocket& operator=(const ControlSocket&) = delete;
  /// Removes the socket's file, unless another has taken its place.
  ~ControlSocket();

  /// No client can reach a socket whose file has been deleted.
  [[nodiscard]] bool is_gone() const { return file_.is_gone(); }

 private:
  std::shared_ptr<Unix::acceptor> acceptor_;  // shared with the coroutine that accepts
  FileInUse file_;
};

}  // namespace treekey
