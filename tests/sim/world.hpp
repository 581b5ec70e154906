#pragma once

#include <limits>
#include <list>

#include "tests/sim/node.hpp"
#include "tests/support/temporary.hpp"

namespace treekey::testing {

/// Two nodes on a virtual clock, joined by connections that delay, split, break and go silent.
class World {
 public:
  explicit World(std::uint64_t seed);

  /// One way, drawn anew between these for every piece of a frame. Order is kept on a connection.
  Duration least_delay = std::chrono::microseconds(50);
  Duration most_delay = std::chrono::microseconds(50);
  /// Bits a second in each direction, or 0 for no limit. All connections share one queue, which
  /// never drops, as behind a modem with a deep buffer.
  std::uint64_t bandwidth = 0;
  /// A larger write ends all traffic in its direction on its connection, as a lost packet does.
  std::size_t largest_write = std::numeric_limits<std::size_t>::max();
  /// The bytes of each of the three flights of TLS.
  std::size_t handshake_flight = 700;
  /// Takes from each Hello what release 0.1 does not send, so that each side meets a peer that
  /// knows only that release's messages. `strays` counts the messages that such a peer would
  /// misread.
  bool released_messages = false;
  std::size_t strays = 0;
  /// While set, nothing crosses and no dial is answered.
  bool partitioned = false;
  /// Runs when a frame has wholly reached that side's engine, before the engine has flushed.
  std::function<void(int side)> after_frame = [](int) {};
  /// Runs after every event.
  std::function<void()> observer = [] {};

  Node& node(int side) { return nodes_.at(side); }
  Random& random() { return random_; }
  [[nodiscard]] Time now() const { return now_; }
  [[nodiscard]] std::size_t connections_made() const { return connections_.size(); }
  [[nodiscard]] std::size_t connections_open() const;
  /// Of both engines. Each is ticked in the last `tick_interval` before it asks to be.
  [[nodiscard]] std::size_t ticks() const { return ticks_; }
  [[nodiscard]] Path store_file(int side) const;

  void start(int side);
  /// A loud end resets the side's connections. A silent one is a host that vanished.
  void kill(int side, bool loud = true);
  /// Ends every connection, and loses what was on its way.
  void cut(bool loud);

  void after(Duration delay, std::function<void()> action);
  void run_for(Duration duration);
  /// Whether the condition came true in time. It is checked after every event.
  bool run_until(const std::function<bool()>& condition, Duration limit);
  /// Moves the clock with no events, as a suspend does.
  void suspend_for(Duration duration) { now_ += duration; }

 private:
  struct End {
    bool open = false;
    Time busy_until;  // keeps what travels to this end in order
    bool stalled = false;
  };
  struct Connection {
    LinkId id;
    std::array<End, 2> ends;
    bool dead = false;
  };

  Duration delay();
  void tick(int side);
  void dial(int side);
  Time cross(int to, std::size_t size);
  void connect(int side, Time started, Time hello_sent, Time hello_answered);
  void travel(Connection& connection, int to, const std::function<void()>& arrive,
              std::size_t size = 0);
  void keep_to_release(std::string& frame);
  void send(int from, LinkId link, ByteView bytes);
  void close(int side, Connection& connection);
  void tell_closed(int side, Connection& connection);
  Connection& find(LinkId link);

  TemporaryFolder folder_;
  SeededRandom random_;
  Time now_{std::chrono::hours(1)};
  std::array<Node, 2> nodes_;
  std::array<std::uint64_t, 2> dial_attempt_{};  // changes when a dial is cancelled
  std::array<Time, 2> queue_ends_{};             // towards each side
  std::size_t ticks_ = 0;
  std::list<Connection> connections_;
  std::multimap<Time, std::function<void()>> events_;
};

}  // namespace treekey::testing
