#include "tests/sim/world.hpp"

#include <algorithm>

#include "common/protocol/framing.hpp"

namespace treekey::testing {

using namespace std::chrono_literals;

namespace {

constexpr Duration time_to_answer = 4s;  // as in the daemon's Dial

}  // namespace

World::World(std::uint64_t seed) : random_(seed) {
  for (const int side : {0, 1}) add_node(side);
}

void World::add_node(int side) {
  const int host = static_cast<int>(nodes_.size());
  Node& added = nodes_.emplace_back(side, store_file(host), now_, random_);
  added.on_dial = [this, host](const DialOptions& options) { dial(host, options); };
  added.on_cancel_dial = [this, host] { dials_.at(host) = {}; };
  added.on_send = [this, side](LinkId link, ByteView bytes) { send(side, link, bytes); };
  added.on_close = [this, side](LinkId link) { close(side, find(link)); };
  after(Duration(random_.below(Engine::tick_interval.count())), [this, host] { tick(host); });
}

std::size_t World::connections_open() const {
  return std::ranges::count_if(
      connections_, [](const Connection& each) { return each.ends[0].open || each.ends[1].open; });
}

Path World::store_file(int host) const { return folder_.path() / std::to_string(host); }

void World::start(int host) {
  node(host).start();
  node(host).settle();
}

void World::add_third_host(int original) {
  add_node(original);
  node(clone_host).settings = node(original).settings;
  node(clone_host).pool = node(original).pool;
}

void World::start_clone(int original, bool with_store) {
  add_third_host(original);
  for (const char* suffix : {"", "-journal"}) {
    const Path file = store_file(original) += suffix;
    if (with_store && exists(file)) copy_file(file, store_file(clone_host) += suffix);
  }
  start(clone_host);
}

void World::unplug_clone() {
  clone_unplugged_ = true;
  for (Connection& connection : connections_) {
    for (const End& end : connection.ends) {
      connection.dead = connection.dead || end.host == clone_host;
    }
  }
}

void World::kill(int host, bool loud) {
  const int side = node(host).side();
  node(host).kill();
  dials_.at(host) = {};
  for (Connection& connection : connections_) {
    if (!connection.ends.at(side).open || connection.ends.at(side).host != host) continue;
    // What it had sent may still arrive, or may have died in its buffers.
    connection.dead = connection.dead || random_.below(2) == 0;
    connection.ends.at(side).open = false;
    if (loud) travel(connection, 1 - side, [&, side] { tell_closed(1 - side, connection); });
  }
}

void World::cut(bool loud) {
  for (Connection& connection : connections_) {
    if (std::exchange(connection.dead, true) || !loud) continue;
    for (const int side : {0, 1}) after(delay(), [&, side] { tell_closed(side, connection); });
  }
}

void World::after(Duration wait, std::function<void()> action) {
  events_.emplace(now_ + wait, std::move(action));
}

void World::run_for(Duration duration) {
  run_until([] { return false; }, duration);
}

bool World::run_until(const std::function<bool()>& condition, Duration limit) {
  const Time end = now_ + limit;
  while (!condition()) {
    if (events_.begin()->first > end) {
      now_ = end;
      return false;
    }
    const auto event = events_.extract(events_.begin());
    now_ = std::max(now_, event.key());
    event.mapped()();
    observer();
  }
  return true;
}

Duration World::delay() {
  return least_delay + Duration(random_.below((most_delay - least_delay).count() + 1));
}

void World::tick(int host) {
  after(Engine::tick_interval, [this, host] { tick(host); });
  if (!node(host).running() || now_ + Engine::tick_interval <= node(host).engine().next_tick()) {
    return;
  }
  ++ticks_;
  node(host).engine().tick();
  node(host).settle();
}

// TCP takes a round trip, and TLS another until the dialler is done.
void World::dial(int host, const DialOptions& options) {
  const Duration expected_round_trip = options.round_trip;
  const std::shared_ptr<const Identity> temporary = options.temporary_identity;
  const int side = node(host).side();
  const AttemptPtr attempt = dials_.at(host).current =
      std::make_shared<Attempt>(Attempt{host, now_});
  const auto on_tls_answer = [=, this](Time hello_sent, Time hello_answered, PublicKey callee) {
    ++attempt->answers;
    if (partitioned || (host == clone_host && clone_unplugged_)) {
      return unless_ended(attempt, time_to_answer, [=, this] { fail_dial(attempt); });
    }
    if (!node(1 - side).running() || node(host).engine().peer_with(callee) == nullptr) {
      return fail_dial(attempt);
    }
    dials_.at(host) = {};
    std::array<PublicKey, 2> keys;  // by side
    keys.at(side) = temporary ? temporary->public_key() : node(host).engine().identity().key;
    keys.at(1 - side) = callee;
    connect(host, attempt->started, hello_sent, hello_answered, keys);
  };
  await_answer(attempt, expected_round_trip);
  unless_ended(attempt, delay() + delay(), [=, this] {
    ++attempt->answers;
    await_answer(attempt, std::max(expected_round_trip, now_ - attempt->started));
    unless_ended(attempt, cross(1 - side, handshake_flight) - now_, [=, this, sent = now_] {
      Node& callee = node(1 - side);
      const PublicKey key =
          callee.running() ? callee.engine().identity().key : callee.credentials.own_key;
      unless_ended(attempt, cross(side, handshake_flight) - now_,
                   [=, answered = now_] { on_tls_answer(sent, answered, key); });
    });
  });
}

void World::unless_ended(const AttemptPtr& attempt, Duration wait,
                         const std::function<void()>& action) {
  after(wait, [=, this] {
    const Dials& dials = dials_.at(attempt->host);
    if (attempt == dials.current || attempt == dials.late) action();
  });
}

void World::await_answer(const AttemptPtr& attempt, Duration round_trip) {
  after(fit_to_path(time_to_answer, round_trip), [=, this, answers = attempt->answers] {
    Dials& dials = dials_.at(attempt->host);
    if (attempt != dials.current || attempt->answers != answers) return;
    if (!dials.late) dials.late = attempt;
    fail_dial(attempt);
  });
}

void World::fail_dial(const AttemptPtr& attempt) {
  Dials& dials = dials_.at(attempt->host);
  if (attempt != dials.current) return dials.late.reset();
  dials.current.reset();
  Node& dialler = node(attempt->host);
  dialler.engine().dial_failed("peer", {"cannot connect"});
  dialler.settle();
}

/// When the last of `size` bytes that are sent now reaches that side.
Time World::cross(int to, std::size_t size) {
  Time& queue_end = queue_ends_.at(to);
  queue_end = std::max(queue_end, now_);
  if (bandwidth != 0) queue_end += 8 * size * Duration(1s) / bandwidth;
  return queue_end + delay();
}

void World::connect(int host, Time started, Time hello_sent, Time hello_answered,
                    const std::array<PublicKey, 2>& keys) {
  const int side = node(host).side();
  const std::uint64_t number = connections_.size() + 1;
  Connection& connection = connections_.emplace_back(Connection{LinkId{number}, keys});
  connection.ends.at(side).host = host;
  connection.ends.at(1 - side).host = 1 - side;
  const auto open = [this, &connection, number, keys](int end, bool dialled, Time since,
                                                      Time sent) {
    connection.ends.at(end).open = true;
    Node& at = node(connection.ends.at(end).host);
    Handshake handshake = at.handshake(number, dialled, since, now_ - sent);
    handshake.own_key = keys.at(end);
    handshake.peer_key = keys.at(1 - end);
    at.engine().link_opened(connection.id, std::move(handshake));
    at.settle();
  };
  const auto finish = [=, this, &connection] {
    if (connection.dead) return;
    if (!node(1 - side).running()) {
      after(delay(), [&, side] { tell_closed(side, connection); });
    } else if (node(1 - side).engine().peer_with(keys.at(side)) != nullptr) {
      open(1 - side, false, hello_answered, hello_answered);
    } else {
      travel(connection, side, [&, side] {
        if (connection.dead) return;
        tell_closed(side, connection,
                    {.text = "the alert bad_certificate",
                     .needs_operator = true,
                     .fault = v1::FAULT_IDENTITY,
                     .identity_rejected = true});
      });
    }
  };
  travel(connection, 1 - side, finish, handshake_flight);
  open(side, true, started, hello_sent);
}

void World::travel(Connection& connection, int to, const std::function<void()>& arrive,
                   std::size_t size) {
  End& end = connection.ends.at(to);
  if (end.stalled) return;
  end.busy_until = std::max(end.busy_until, cross(to, size));
  events_.emplace(end.busy_until, [this, &connection, arrive] {
    connection.dead = connection.dead || partitioned;
    arrive();
  });
}

void World::keep_to_release(std::string& frame) {
  v1::PeerMessage message;
  ByteView bytes = as_bytes(frame);
  FrameReader().read(bytes, message);
  if (!message.inputs().seed().empty() || message.keep_alive().busy() ||
      message.abort().reason() > v1::Abort::REASON_STORE_FULL) {
    ++strays;
  }
  if (message.body_case() > v1::PeerMessage::kClose) ++strays;
  if (!message.has_hello()) return;
  message.mutable_hello()->clear_seeds();
  message.mutable_hello()->clear_keepalive_ms();
  message.mutable_hello()->clear_run();
  message.mutable_hello()->clear_changes();
  frame.clear();
  append_frame(message, frame);
}

void World::send(int from, LinkId link, ByteView bytes) {
  constexpr std::size_t packet = 1448;
  Connection& connection = find(link);
  const int to = 1 - from;
  if (bytes.size() > largest_write) connection.ends.at(to).stalled = true;
  for (std::string& frame : split_frames(bytes)) {
    if (released_messages) keep_to_release(frame);
    for (std::size_t at = 0; at < frame.size();) {
      const std::size_t left = frame.size() - at;
      const std::size_t most = bandwidth != 0 ? std::min(left, packet) : left;
      const std::size_t size = random_.below(4) == 0 ? 1 + random_.below(most) : most;
      const auto arrive = [&, to, piece = frame.substr(at, size), last = size == left] {
        if (connection.dead || !connection.ends.at(to).open) return;
        const int host = connection.ends.at(to).host;
        node(host).receive(connection.id, as_bytes(piece));
        if (last) after_frame(host);
        node(host).settle();
      };
      travel(connection, to, arrive, size);
      at += size;
    }
  }
}

void World::close(int side, Connection& connection) {
  if (!std::exchange(connection.ends.at(side).open, false)) return;
  travel(connection, 1 - side, [&, side] {
    if (!connection.dead) tell_closed(1 - side, connection);
  });
}

void World::tell_closed(int side, Connection& connection, const LinkError& error) {
  if (!std::exchange(connection.ends.at(side).open, false)) return;
  Node& at = node(connection.ends.at(side).host);
  at.engine().link_closed(connection.id, error);
  at.settle();
}

World::Connection& World::find(LinkId link) {
  return *std::ranges::find(connections_, link, &Connection::id);
}

}  // namespace treekey::testing
