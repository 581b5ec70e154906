#include "client/lib/connection.hpp"

#include <poll.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <cstdlib>

#include "common/config/config.hpp"
#include "common/crypto/key_schedule.hpp"
#include "common/util/text.hpp"

namespace treekey {
namespace {

Path from_environment(const char* name) {
  const char* value = std::getenv(name);
  return value != nullptr ? value : "";
}

}  // namespace

Path find_socket(const ClientOptions& options) {
  if (!options.socket.empty()) return options.socket;
  if (!options.config.empty()) return control_socket_of(options.config);
  if (Path socket = from_environment("TREEKEY_SOCKET"); !socket.empty()) return socket;
  if (const Path file = from_environment("TREEKEY_CONFIG"); !file.empty()) {
    return control_socket_of(file);
  }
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
  connect(deadline);
  // A daemon that turns us away closes at once; receive() then finds its reason or the end.
  write(as_bytes(frame), deadline);
}

void Connection::send_more(const v1::Request& request, Time deadline) {
  std::string frame;
  append_frame(request, frame);
  write(as_bytes(frame), deadline);
}

void Connection::receive(KeyReply& reply, Time deadline) {
  try {
    while (!reader_.read(unread_, reply.message)) {
      await(POLLIN, deadline);
      const ssize_t count = recv(socket_.get(), buffer_.writable().data(), buffer_.size(), 0);
      if (count == 0 || (count < 0 && errno != EINTR && errno != EAGAIN)) {
        throw Disconnected(fmt::format("the daemon at {} went away; see its log", name()));
      }
      unread_ = buffer_.bytes().first(std::max<ssize_t>(count, 0));
    }
    if (unread_.empty()) wipe(buffer_.writable());
    if (reply.message.has_failure()) throw decode_failure(reply.message.failure());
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

void Connection::connect(Time deadline) {
  const SocketName socket_name(path_);
  sockaddr_un address{.sun_family = AF_UNIX};
  socket_name.get().copy(address.sun_path, sizeof(address.sun_path) - 1);
  Descriptor socket(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  while (!socket ||
         ::connect(socket.get(), reinterpret_cast<sockaddr*>(&address), sizeof(address)) != 0) {
    const int cause = errno;
    if (cause == EAGAIN && BootClock::now() < deadline) {  // the daemon's backlog is full
      poll(nullptr, 0, 10);
    } else if (cause == EACCES || cause == EPERM) {
      fail(ErrorCode::unreachable,
           "access to {} is denied; use sudo, or join the socket's group (treekey, for the "
           "service) and log in again",
           name());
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
      await(POLLOUT, deadline);
    } else {
      return false;
    }
  }
  return true;
}

void Connection::await(short event, Time deadline) {
  for (;;) {
    // poll() does not count suspend, so it gets the time in short pieces.
    const std::uint64_t left = to_milliseconds(deadline - BootClock::now());
    pollfd wanted{socket_.get(), event, 0};
    if (poll(&wanted, 1, static_cast<int>(std::min<std::uint64_t>(left, 1000))) > 0) return;
    if (left == 0) {
      close();
      throw Disconnected(fmt::format("the daemon at {} does not answer; see its log", name()));
    }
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
