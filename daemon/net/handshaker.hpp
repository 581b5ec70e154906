#pragma once

#include "common/net/asio.hpp"
#include "daemon/net/tls.hpp"

namespace treekey {

/// A TCP connection, until its TLS handshake has ended.
class Handshaker {
 public:
  /// ML-KEM at 9.6 kbit/s with a round trip of 3 s takes up to 14 s.
  static constexpr Duration time_to_authenticate = std::chrono::seconds(20);

  enum class Result {
    done,
    failed,   ///< see failure()
    late,     ///< the same, but run() may be called again
    dropped,  ///< by drop()
  };

  Handshaker(tcp::socket connected, TlsSession session, std::string other_end);

  /// The other end has `first` for its first bytes, and `later` for each of the next.
  Task<Result> run(Duration first, Duration later);
  void drop();

  [[nodiscard]] const TlsSession::Failure& failure() const { return failure_; }
  /// Once it is done, as are the three below. `started` is left for the caller.
  [[nodiscard]] Handshake result() const;

  tcp::socket socket;
  TlsSession tls;
  std::string unread;        ///< ciphertext that came behind the handshake
  const std::string remote;  ///< for messages

 private:
  bool advance(ByteView bytes);

  const Time begun_ = BootClock::now();
  std::optional<Time> first_flight_;
  Duration round_trip_{};
  bool heard_ = false;
  std::string first_bytes_;  // enough of them to recognise a PROXY header
  bool large_ = false;       // a flight of ours may have filled a packet
  TlsSession::Failure failure_{};
};

}  // namespace treekey
