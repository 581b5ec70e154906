#pragma once

#include "common/protocol/control.hpp"
#include "common/protocol/framing.hpp"
#include "common/util/clock.hpp"
#include "common/util/files.hpp"
#include "treekey/client.hpp"

namespace treekey {

/// The control socket that these options, or the environment, point to.
Path find_socket(const ClientOptions& options);

/// The socket of the default configuration, or the usual one if that file cannot be read.
Path default_socket();

/// The daemon is absent or went away, so trying again may help.
class Disconnected : public Error {
 public:
  explicit Disconnected(const std::string& message) : Error(ErrorCode::unreachable, message) {}
};

/// Nothing listens on the socket.
class NoDaemon : public Disconnected {
 public:
  using Disconnected::Disconnected;
};

/// Frames to and from the daemon. After any exception it is closed.
class Connection {
 public:
  explicit Connection(Path socket) : path_(std::move(socket)) {}

  /// Connects first if need be, also when the daemon has restarted since the last request.
  void send(const v1::Request& request, Time deadline);
  /// A later frame of a request, which must go to the daemon that got the first.
  void send_more(const v1::Request& request, Time deadline);
  /// Fills `reply` with the next frame. A Failure is thrown as an Error.
  void receive(KeyReply& reply, Time deadline);
  /// The same, but false if the frame is still to come. Past the deadline, that is an error.
  bool try_receive(KeyReply& reply, Time deadline);
  void close();
  /// The user of the daemon at the other end of an open connection.
  [[nodiscard]] uid_t daemon_user() const;
  [[nodiscard]] int descriptor() const { return socket_.get(); }

 private:
  void connect();
  bool write(ByteView frames, Time deadline);
  void check_in_time(Time deadline);
  [[nodiscard]] std::string name() const;

  Path path_;
  Descriptor socket_;
  FrameReader reader_;
  Secret buffer_{std::size_t{8192}};
  ByteView unread_;
};

/// Blocks until the descriptor, unless it is -1, has the poll() event, or until the time has come.
void wait_for(int descriptor, short event, Time until);

/// Fills in the label and length of a request.
template <typename Request>
void set_use(Request& request, const KeyOptions& options) {
  request.set_label(options.label);
  request.set_bits(options.bits);
}

/// Throws for a label or a length out of range.
void check_options(const KeyOptions& options);
/// Throws for a name that no peer can have.
v1::Request request_for(const std::string& peer);
std::string decode_id(const std::string& bytes);
std::vector<Key> decode_keys(const v1::Reply& reply);

}  // namespace treekey
