#pragma once

#include <memory>

#include "daemon/engine/control/access.hpp"
#include "daemon/engine/io.hpp"

namespace treekey {

class Random;
class StateFiles;
class Store;

/// The whole daemon without its sockets and its clock. It has three layers, and each calls only
/// the layers below it:
///
///     control/   the clients of the control socket, their access rules and their claims
///     peer/      each configured peer: which link counts, rotation, the supply of keys, health
///     link/      the peer protocol on one connection
///
/// A driver, which is daemon.cpp or the simulation, implements Io. It reports events and then calls
/// flush(), which commits the store before it lets out a byte. So whatever a peer or a client has
/// been told survives a kill at any moment.
class Engine {
 public:
  /// The shortest time between two ticks, and so the precision of every timer.
  static constexpr Duration tick_interval = std::chrono::milliseconds(100);
  /// The longest time between two ticks. A driver's timer stands still during a suspend, so this
  /// bounds how late the engine notices a suspend.
  static constexpr Duration longest_rest = std::chrono::seconds(1);
  /// Past this many clients, only users with few connections get in; see Clients.
  static constexpr std::size_t shared_client_limit = 1024;

  /// What the engine knows of its own process.
  struct Self {
    uid_t user = 0;
    std::size_t clients = shared_client_limit;  ///< or fewer, for lack of descriptors
    std::vector<Address> listen;
  };

  Engine(Io& io, Random& random, Store& store, StateFiles& state_files, const Self& self,
         LiveConfig config);
  ~Engine();

  [[nodiscard]] const OwnIdentity& identity() const;
  /// The peer that may present this identity, or null.
  [[nodiscard]] const std::string* peer_with(const PublicKey& key) const;
  void caller_refused(RefusedCaller caller);

  void link_opened(LinkId link, Handshake handshake);
  /// Does one turn's work, and returns the bytes that it left. Pass those again in a later turn,
  /// before any others. A call with no bytes means that a part of a TLS record has arrived.
  [[nodiscard]] ByteView link_received(LinkId link, ByteView bytes);
  void link_closed(LinkId link, const LinkError& error);
  void dial_failed(const std::string& peer, const LinkError& error);

  void client_opened(ClientId client, const Caller& caller);
  void client_received(ClientId client, ByteView bytes);
  /// Returns whether a reply was waiting for that, in which case flush() has more for the client.
  bool client_drained(ClientId client);
  void client_closed(ClientId client);

  /// Asks for a reload, as a client can.
  void reload();
  /// One of these two answers each Io::read_config(). A refusal changes nothing. The identity may
  /// differ from identity() only by being its next one, which the driver must present from now on.
  void config_read(LiveConfig config);
  void config_refused(const Error& error);

  /// Call it, and then flush(), at next_tick() or sooner.
  void tick();
  /// Throws only if the store can be neither written nor read back, or has lost its file for good.
  void flush();
  /// Every flush() may bring it forward.
  [[nodiscard]] Time next_tick() const;

  /// Whether the table of some peer names an invitation that is not in state_dir.
  [[nodiscard]] bool lacks_state_of_invitation() const;
  /// For example "2 of 3 peers up".
  [[nodiscard]] std::string summary() const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace treekey
