#include "tests/sim/world.hpp"

#include <algorithm>

#include "common/protocol/framing.hpp"

namespace treekey::testing {

using namespace std::chrono_literals;

World::World(std::uint64_t seed)
    : random_(seed),
      nodes_{Node(0, store_file(0), now_, random_), Node(1, store_file(1), now_, random_)} {
  for (const int side : {0, 1}) {
    node(side).on_dial = [this, side](const DialOptions&) {
      ++dial_attempt_.at(side);
      dial(side);
    };
    node(side).on_cancel_dial = [this, side] { ++dial_attempt_.at(side); };
    node(side).on_send = [this, side](LinkId link, ByteView bytes) { send(side, link, bytes); };
    node(side).on_close = [this, side](LinkId link) { close(side, find(link)); };
    after(Duration(random_.below(Engine::tick_interval.count())), [this, side] { tick(side); });
  }
}

std::size_t World::connections_open() const {
  return std::ranges::count_if(
      connections_, [](const Connection& each) { return each.ends[0].open || each.ends[1].open; });
}

Path World::store_file(int side) const { return folder_.path() / std::to_string(side); }

void World::start(int side) {
  node(side).start();
  node(side).settle();
}

void World::kill(int side, bool loud) {
  node(side).kill();
  ++dial_attempt_.at(side);
  for (Connection& connection : connections_) {
    if (!connection.ends.at(side).open) continue;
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

void World::tick(int side) {
  after(Engine::tick_interval, [this, side] { tick(side); });
  if (!node(side).running() || now_ + Engine::tick_interval <= node(side).engine().next_tick()) {
    return;
  }
  ++ticks_;
  node(side).engine().tick();
  node(side).settle();
}

void World::dial(int side) {
  const auto unless_cancelled = [this, side, attempt = dial_attempt_.at(side)](
                                    Duration wait, const std::function<void()>& action) {
    after(wait, [=, this] {
      if (dial_attempt_.at(side) == attempt) action();
    });
  };
  const auto refuse = [this, side] {
    node(side).engine().dial_failed(node(side).peer_key(), {"cannot connect"});
    node(side).settle();
  };
  // TCP takes a round trip, and TLS another until the dialler is done. A dial that nobody answers
  // takes the time to answer.
  unless_cancelled(delay() + delay(), [=, this, started = now_] {
    unless_cancelled(cross(1 - side, handshake_flight) - now_, [=, this, hello_sent = now_] {
      unless_cancelled(cross(side, handshake_flight) - now_, [=, this, hello_answered = now_] {
        if (partitioned) return unless_cancelled(4s, refuse);
        if (!node(1 - side).running()) return refuse();
        connect(side, started, hello_sent, hello_answered);
      });
    });
  });
}

/// When the last of `size` bytes that are sent now reaches that side.
Time World::cross(int to, std::size_t size) {
  Time& queue_end = queue_ends_.at(to);
  queue_end = std::max(queue_end, now_);
  if (bandwidth != 0) queue_end += 8 * size * Duration(1s) / bandwidth;
  return queue_end + delay();
}

void World::connect(int side, Time started, Time hello_sent, Time hello_answered) {
  const std::uint64_t number = connections_.size() + 1;
  Connection& connection = connections_.emplace_back(Connection{LinkId{number}});
  const auto open = [this, &connection, number](int end, bool dialled, Time since, Time sent) {
    connection.ends.at(end).open = true;
    node(end).engine().link_opened(connection.id,
                                   node(end).handshake(number, dialled, since, now_ - sent));
    node(end).settle();
  };
  const auto finish = [=, this, &connection] {
    if (connection.dead) return;
    if (node(1 - side).running()) return open(1 - side, false, hello_answered, hello_answered);
    after(delay(), [&, side] { tell_closed(side, connection); });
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
  if (!message.has_hello()) return;
  message.mutable_hello()->clear_seeds();
  message.mutable_hello()->clear_keepalive_ms();
  message.mutable_hello()->clear_run();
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
        node(to).receive(connection.id, as_bytes(piece));
        if (last) after_frame(to);
        node(to).settle();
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

void World::tell_closed(int side, Connection& connection) {
  if (!std::exchange(connection.ends.at(side).open, false)) return;
  node(side).engine().link_closed(connection.id, {"the connection ended"});
  node(side).settle();
}

World::Connection& World::find(LinkId link) {
  return *std::ranges::find(connections_, link, &Connection::id);
}

}  // namespace treekey::testing
