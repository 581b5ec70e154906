// A request is the path of a credential's source, a zero byte, and the source's text; both are
// empty if there is none. The reply is `reload_done` or an error message. Each side ends its
// message by shutting down its sending side.

#include "client/etsi/reload_socket.hpp"

#include <unistd.h>

#include <boost/asio/read.hpp>
#include <boost/asio/write.hpp>
#include <climits>

#include "common/config/secret_files.hpp"
#include "common/net/sockets.hpp"
#include "common/net/unix_listener.hpp"
#include "common/util/fail.hpp"
#include "common/util/log.hpp"
#include "common/util/text.hpp"

namespace treekey::etsi {
namespace {

using Local = asio::local::stream_protocol;

constexpr std::string_view reload_done = "reloaded";
constexpr Duration reload_time_limit = std::chrono::seconds(30);
/// A key in UTF-16 can grow when it is decoded.
constexpr std::size_t max_reload_message_size = PATH_MAX + 2 * max_secret_file_size;

Task<> send_message(Local::socket& socket, std::string_view message) {
  co_await asio::async_write(socket, asio::buffer(message), asio::use_awaitable);
  socket.shutdown(Local::socket::shutdown_send);
}

Task<WipedVector<char>> receive_message(Local::socket& socket) {
  WipedVector<char> message(max_reload_message_size);
  SocketError end;
  const std::size_t size = co_await asio::async_read(socket, asio::buffer(message), into(end));
  if (end != asio::error::eof) {
    throw boost::system::system_error(end ? end : asio::error::message_size);
  }
  message.resize(size);
  co_return message;
}

/// A gateway that was killed leaves its socket behind.
void remove_dead_socket(asio::io_context& context, const SocketName& name) {
  std::error_code ignored;
  if (!std::filesystem::is_socket(name.get(), ignored)) return;
  try {
    Local::socket(context).connect(Local::endpoint(name.get()));
  } catch (const boost::system::system_error& error) {
    if (error.code() == asio::error::connection_refused) unlink(name.get().c_str());
  }
}

Local::acceptor listen_privately(asio::io_context& context, const Path& path) {
  remove_dead_socket(context, SocketName(path));
  return listen_unix(context, path, 0600, "give --reload-socket another path");
}

WipedVector<char> make_reload_request(const Path& source) {
  if (source.empty()) return {'\0'};
  // The unit may have been given its credential from somewhere else.
  if (access(source.c_str(), F_OK) != 0 && errno == ENOENT) {
    log::say(log::Level::warning,
             "warning: there is no {}, so the gateway keeps the credential that it has",
             printable(source.string()));
    return {'\0'};
  }
  // Like systemd, this accepts a source of any mode.
  const WipedVector<char> text = read_secret_file(source, "/");
  WipedVector<char> request(source.native().begin(), source.native().end());
  request.push_back('\0');
  request.insert(request.end(), text.begin(), text.end());
  return request;
}

Task<> ask_for_reload(Local::socket socket, WipedVector<char> request) {
  const Deadline deadline(socket, reload_time_limit);
  co_await send_message(socket, view(request));
  const WipedVector<char> reply = co_await receive_message(socket);
  if (reply.empty()) throw boost::system::system_error(asio::error::connection_reset);
  if (view(reply) != reload_done) reject("{}", printable(view(reply), reply.size()));
}

}  // namespace

ReloadSocket::ReloadSocket(asio::io_context& context, Path path, Reload reload)
    : path_(std::move(path)),
      reload_(std::move(reload)),
      acceptor_(listen_privately(context, path_)) {
  const auto accepted = [this](Local::socket socket, const Local::endpoint&) {
    spawn(acceptor_.get_executor(), serve(std::move(socket)));
  };
  spawn(acceptor_.get_executor(),
        accept_all(acceptor_, accepted, [](const SocketError&) { return false; }));
}

ReloadSocket::~ReloadSocket() { unlink(path_.c_str()); }

Task<> ReloadSocket::serve(Local::socket socket) {
  try {
    const Deadline deadline(socket, reload_time_limit);
    const WipedVector<char> request = co_await receive_message(socket);
    const auto zero = std::ranges::find(request, '\0');
    if (zero == request.end()) co_return;
    std::optional<FreshCredential> credential;
    if (zero != request.begin()) {
      credential = {std::string(request.begin(), zero), {zero + 1, request.end()}};
    }
    std::string reply(reload_done);
    try {
      reload_(std::move(credential));
    } catch (const Error& error) {
      reply = error.what();
    }
    co_await send_message(socket, reply);
  } catch (const boost::system::system_error&) {
    co_return;  // the caller has gone
  }
}

void request_reload(const Path& socket, const Path& credential_source) {
  WipedVector<char> request = make_reload_request(credential_source);
  asio::io_context context(1);
  try {
    Local::socket connection(context);
    connection.connect(Local::endpoint(SocketName(socket).get()));
    spawn(context.get_executor(), ask_for_reload(std::move(connection), std::move(request)));
    context.run();
  } catch (const boost::system::system_error& error) {
    const bool timed_out = error.code() == asio::error::operation_aborted;
    fail(ErrorCode::failed,
         "no gateway answers at {}: {}; start the gateway with this --reload-socket, and run this "
         "command as its user or as root",
         printable(socket.string()), timed_out ? errno_text(ETIMEDOUT) : error.code().message());
  }
}

}  // namespace treekey::etsi
