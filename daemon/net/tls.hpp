#pragma once

#include <functional>
#include <memory>

#include "common/crypto/identity.hpp"
#include "daemon/engine/link/handshake.hpp"

namespace treekey {

/// TLS 1.3 with this host's identity, for both ends of a link.
class TlsContext {
 public:
  explicit TlsContext(const Identity& identity);
  ~TlsContext();

  /// Replaces the identity for new sessions. The old one stays in memory until its sessions end.
  void present(const Identity& identity);

  /// Whether this OpenSSL offers X25519MLKEM768.
  [[nodiscard]] bool offers_ml_kem() const;

 private:
  friend class TlsSession;
  struct State;
  std::unique_ptr<State> state_;
};

/// One TLS connection, with no socket: ciphertext goes in and comes out as bytes.
class TlsSession {
 public:
  /// Says whether the other end's identity is one to talk to.
  using Pin = std::function<bool(const PublicKey&)>;

  struct Failure {
    enum class Kind { closed, identity_unknown, identity_rejected, proxy_header, other } kind;
    std::string detail;                    ///< OpenSSL's reason, or why the connection ended
    std::optional<PublicKey> unknown_key;  ///< for identity_unknown; claimed, and not proved
  };

  /// It presents `identity`, or the context's if that is null.
  TlsSession(const TlsContext& context, bool dialled, Pin pin, const Identity* identity = nullptr);
  TlsSession(TlsSession&&) noexcept;
  ~TlsSession();

  /// Moves the handshake on, and consumes `input` up to its end. True once it is complete.
  bool handshake(ByteView& input);
  /// Once the handshake is complete. `started` is left for the caller.
  [[nodiscard]] Handshake result() const;

  /// Decrypts from `input` into `plain` and returns the size. 0 means that `input` is used up.
  std::size_t read(ByteView& input, ByteSpan plain);
  void write(ByteView plain);
  void shut_down();

  /// The ciphertext that the calls above produced. All sessions of a context share its buffer, so
  /// take it, and use it up, before a call on another session.
  ByteView take_output();
  /// Set once the session has ended, by any of the calls above.
  [[nodiscard]] const std::optional<Failure>& failure() const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace treekey
