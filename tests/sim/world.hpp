#pragma once

#include <deque>
#include <limits>
#include <list>

#include "tests/sim/node.hpp"
#include "tests/support/temporary.hpp"

namespace treekey::testing {

/// Two hosts on a virtual clock, joined by connections that delay, split, break and go silent. Host
/// 0 leads and host 1 follows, until an identity changes. A third host can be added as a clone of
/// either.
class World {
 public:
  static constexpr int clone_host = 2;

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
  /// Runs when a frame has wholly reached that host's engine, before the engine has flushed.
  std::function<void(int host)> after_frame = [](int) {};
  /// Runs after every event.
  std::function<void()> observer = [] {};

  Node& node(int host) { return nodes_.at(host); }
  [[nodiscard]] bool has_clone() const { return nodes_.size() > clone_host; }
  Random& random() { return random_; }
  [[nodiscard]] Time now() const { return now_; }
  [[nodiscard]] std::size_t connections_made() const { return connections_.size(); }
  [[nodiscard]] std::size_t connections_open() const;
  /// The identity that this side has presented in the link's handshake.
  [[nodiscard]] PublicKey presented_key(LinkId link, int side) { return find(link).keys.at(side); }
  /// Of both engines. Each is ticked in the last `tick_interval` before it asks to be.
  [[nodiscard]] std::size_t ticks() const { return ticks_; }
  [[nodiscard]] Path store_file(int host) const;

  void start(int host);
  /// A loud end resets the host's connections. A silent one is a host that vanished.
  void kill(int host, bool loud = true);
  /// Ends every connection, and loses what was on its way.
  void cut(bool loud);
  /// Adds `clone_host` on the side of `original` and with its settings, and does not start it.
  void add_third_host(int original);
  /// Starts a host with the identity and settings of `original`, and perhaps a copy of its store.
  /// The clone dials the other host, whose own dials still reach the original.
  void start_clone(int original, bool with_store);
  /// The clone silently loses its network for good. It still serves its clients.
  void unplug_clone();

  void after(Duration delay, std::function<void()> action);
  void run_for(Duration duration);
  /// Whether the condition came true in time. It is checked after every event.
  bool run_until(const std::function<bool()>& condition, Duration limit);
  /// Moves the clock with no events, as a suspend does.
  void suspend_for(Duration duration) { now_ += duration; }

 private:
  struct End {
    int host = 0;
    bool open = false;
    Time busy_until;  // keeps what travels to this end in order
    bool stalled = false;
  };
  struct Connection {
    LinkId id;
    std::array<PublicKey, 2> keys;  // these two are by side
    std::array<End, 2> ends;
    bool dead = false;
  };

  /// One try to connect. As in the daemon's Dialler, a try that times out is reported as failed,
  /// and goes on as the host's late attempt unless there is one already.
  struct Attempt {
    int host;
    Time started;
    int answers = 0;
  };
  using AttemptPtr = std::shared_ptr<Attempt>;
  /// An attempt that is in neither place has ended.
  struct Dials {
    AttemptPtr current;
    AttemptPtr late;
  };

  void add_node(int side);
  Duration delay();
  void tick(int host);
  void dial(int host, const DialOptions& options);
  void unless_ended(const AttemptPtr& attempt, Duration wait, const std::function<void()>& action);
  void await_answer(const AttemptPtr& attempt, Duration round_trip);
  void fail_dial(const AttemptPtr& attempt);
  Time cross(int to, std::size_t size);
  void connect(int host, Time started, Time hello_sent, Time hello_answered,
               const std::array<PublicKey, 2>& keys);
  void travel(Connection& connection, int to, const std::function<void()>& arrive,
              std::size_t size = 0);
  void keep_to_release(std::string& frame);
  void send(int from, LinkId link, ByteView bytes);
  void close(int side, Connection& connection);
  void tell_closed(int side, Connection& connection,
                   const LinkError& error = {"the connection ended"});
  Connection& find(LinkId link);

  TemporaryFolder folder_;
  SeededRandom random_;
  Time now_{std::chrono::hours(1)};
  std::deque<Node> nodes_;
  std::array<Dials, 3> dials_;        // by host
  std::array<Time, 2> queue_ends_{};  // towards each side
  bool clone_unplugged_ = false;
  std::size_t ticks_ = 0;
  std::list<Connection> connections_;
  std::multimap<Time, std::function<void()>> events_;
};

}  // namespace treekey::testing
