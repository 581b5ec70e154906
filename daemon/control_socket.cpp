#include "daemon/control_socket.hpp"

#include "common/net/sockets.hpp"
#include "common/net/unix_listener.hpp"

namespace treekey {
namespace {

using Unix = ControlSocket::Unix;

Unix::acceptor replace_socket(asio::io_context& context, const Path& path) {
  unlink(path.c_str());
  return listen_unix(context, path, 0660, "check runtime_dir");
}

void pass_on_with_ids(Unix::socket socket, const ControlSocket::Handlers& handlers) {
  const int descriptor = socket.native_handle();
  ucred peer{};
  socklen_t size = sizeof(peer);
  if (getsockopt(descriptor, SOL_SOCKET, SO_PEERCRED, &peer, &size) != 0) return;
  std::vector<gid_t> groups;
  for (size = 0; getsockopt(descriptor, SOL_SOCKET, SO_PEERGROUPS, groups.data(), &size) != 0;) {
    if (errno != ERANGE) break;  // before Linux 4.13 there is only the primary group
    groups.resize(size / sizeof(gid_t));
  }
  groups.push_back(peer.gid);
  handlers.accepted(std::move(socket), peer.uid, std::move(groups));
}

Task<> accept_clients(std::shared_ptr<Unix::acceptor> acceptor, ControlSocket::Handlers handlers) {
  const auto accepted = [&handlers](Unix::socket socket, const Unix::endpoint& /*from*/) {
    pass_on_with_ids(std::move(socket), handlers);
  };
  co_await accept_all(*acceptor, accepted, handlers.starved);
}

}  // namespace

ControlSocket::ControlSocket(asio::io_context& context, const Path& path, Handlers handlers)
    : acceptor_(std::make_shared<Unix::acceptor>(replace_socket(context, path))), file_(path) {
  spawn(context.get_executor(), accept_clients(acceptor_, std::move(handlers)));
}

ControlSocket::~ControlSocket() {
  if (!is_gone()) unlink(file_.path().c_str());
  ignore_failure([&] { acceptor_->close(); });
}

}  // namespace treekey
