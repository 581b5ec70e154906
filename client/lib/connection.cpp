#include "client/lib/connection.hpp"

#include <poll.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <cstdlib>

#include "common/config/config.hpp"
#include "common/protocol/key_schedule.hpp"
#include "common/util/text.hpp"
#include "common/util/users.hpp"

namespace treekey {
namespace {

/// Empty in a setuid program, whose caller could otherwise point it at a daemon of their own.
Path from_environment(const char* name) {
  const char* value = secure_getenv(name);
  return value != nullptr ? expand_home(value) : Path();
}

}  // namespace

Path find_socket(const ClientOptions& options) {
  if (!options.socket.empty()) return expand_home(options.socket);
  if (!options.config.empty()) return control_socket_of(expand_home(options.config));
  if (Path socket = from_environment("TREEKEY_SOCKET"); !socket.empty()) return socket;
  if (const Path file = from_environment("TREEKEY_CONFIG"); !file.empty()) {
    return control_socket_of(file);
  }
  return default_socket();
}

Path default_socket() {
  try {
    return control_socket_of(default_config_file);
  } catch (const Error&) {
    return Path(default_runtime_dir) / control_socket_name;
  }
}

void Connection::send(const v1::Request& request, Time deadline) {
  std::string frame;
  append_frame(request, frame);
  if (socket_ && write(as_bytes(frame), deadline)) return;
  close();
  connect();
  // A daemon that turns us away closes at once; receive() then finds its reason or the end.
  write(as_bytes(frame), deadline);
}

void Connection::send_more(const v1::Request& request, Time deadline) {
  std::string frame;
  append_frame(request, frame);
  write(as_bytes(frame), deadline);
}

void Connection::receive(KeyReply& reply, Time deadline) {
  while (!try_receive(reply, deadline)) wait_for(socket_.get(), POLLIN, deadline);
}

bool Connection::try_receive(KeyReply& reply, Time deadline) {
  try {
    while (!reader_.read(unread_, reply.message)) {
      const ssize_t count = recv(socket_.get(), buffer_.writable().data(), buffer_.size(), 0);
      if (count < 0 && (errno == EINTR || errno == EAGAIN)) {
        check_in_time(deadline);
        return false;
      }
      if (count <= 0) {
        throw Disconnected(fmt::format("the daemon at {} went away; see its log", name()));
      }
      unread_ = buffer_.bytes().first(count);
    }
    if (unread_.empty()) wipe(buffer_.writable());
    if (reply.message.has_failure()) throw_failure(reply.message.failure());
    return true;
  } catch (...) {
    close();
    throw;
  }
}

void Connection::close() {
  socket_ = Descriptor();
  reader_ = FrameReader();
  unread_ = {};
  wipe(buffer_.writable());
}

uid_t Connection::daemon_user() const {
  ucred daemon{};
  socklen_t size = sizeof daemon;
  getsockopt(socket_.get(), SOL_SOCKET, SO_PEERCRED, &daemon, &size);
  return daemon.uid;
}

void Connection::connect() {
  const SocketName socket_name(path_);
  sockaddr_un address{.sun_family = AF_UNIX};
  socket_name.get().copy(address.sun_path, sizeof(address.sun_path) - 1);
  Descriptor socket(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  if (!socket ||
      ::connect(socket.get(), reinterpret_cast<sockaddr*>(&address), sizeof(address)) != 0) {
    const int cause = errno;
    if (cause == EAGAIN) {  // its backlog is full
      throw Disconnected(fmt::format("the daemon at {} does not answer; see its log", name()));
    } else if (cause == EACCES || cause == EPERM) {
      fail(
          ErrorCode::unreachable, "access to {} is denied; {}", name(),
          geteuid() == 0
              ? "root has no special rights here, so run with the socket's group"
              : "use sudo, or join the socket's group (treekey, for the service) and log in again");
    } else {
      throw NoDaemon(fmt::format(
          "no daemon answers at {} ({}); start treekeyd, or name its --config or --socket", name(),
          errno_text(cause)));
    }
  }
  socket_ = std::move(socket);
}

bool Connection::write(ByteView frames, Time deadline) {
  while (!frames.empty()) {
    const ssize_t count = ::send(socket_.get(), frames.data(), frames.size(), MSG_NOSIGNAL);
    if (count >= 0) {
      frames = frames.subspan(count);
    } else if (errno == EAGAIN || errno == EINTR) {
      check_in_time(deadline);
      wait_for(socket_.get(), POLLOUT, deadline);
    } else {
      return false;
    }
  }
  return true;
}

void Connection::check_in_time(Time deadline) {
  if (BootClock::now() < deadline) return;
  close();
  throw Disconnected(fmt::format("the daemon at {} does not answer; see its log", name()));
}

void wait_for(int descriptor, short event, Time until) {
  // poll() does not count suspend, so it gets the time in short pieces.
  for (pollfd wanted{descriptor, event, 0}; BootClock::now() < until;) {
    const std::uint64_t left = to_milliseconds(until - BootClock::now()) + 1;
    if (poll(&wanted, 1, static_cast<int>(std::min<std::uint64_t>(left, 1000))) > 0) return;
  }
}

std::string Connection::name() const { return printable(path_.string()); }

void check_options(const KeyOptions& options) {
  [[maybe_unused]] const KeyUse valid(options.label, options.bits);
}

v1::Request request_for(const std::string& peer) {
  try {
    if (!peer.empty()) check_peer_name(peer);
  } catch (const Error& error) {
    fail(ErrorCode::unknown_peer, "there is no such peer: {}", error.what());
  }
  v1::Request request;
  request.set_peer(peer);
  return request;
}

std::string decode_id(const std::string& bytes) {
  const std::optional<KeyId> id = KeyId::from_bytes(as_bytes(bytes));
  return id ? to_string(*id) : "";
}

std::vector<Key> decode_keys(const v1::Reply& reply) {
  std::vector<Key> keys;
  keys.reserve(reply.keys_size());
  for (const v1::Key& key : reply.keys()) {
    keys.push_back({reply.peer(), decode_id(key.id()), Secret(as_bytes(key.key()))});
  }
  return keys;
}

}  // namespace treekey
