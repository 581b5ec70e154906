#include "tests/sim/world.hpp"

#include <algorithm>
#include <numeric>

namespace treekey::testing {

using namespace std::chrono_literals;

World::World(std::uint64_t seed)
    : random_(seed),
      nodes_{Node(0, store_file(0), now_, random_), Node(1, store_file(1), now_, random_)} {
  for (const int side : {0, 1}) {
    node(side).on_dial = [this, side](bool wanted) {
      ++dial_attempt_.at(side);
      if (wanted) dial(side);
    };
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
  // TCP and TLS take two round trips. A dial that nobody answers takes the time to authenticate.
  unless_cancelled(delay() + delay() + delay() + delay(), [=, this, started = now_] {
    if (partitioned) return unless_cancelled(4s, refuse);
    if (!node(1 - side).running()) return refuse();
    connect(side, started);
  });
}

void World::connect(int side, Time started) {
  const std::uint64_t number = connections_.size() + 1;
  Connection& connection = connections_.emplace_back(Connection{LinkId{number}});
  const auto open = [this, &connection, number](int end, bool dialled, Time since) {
    connection.ends.at(end).open = true;
    node(end).engine().link_opened(connection.id, node(end).handshake(number, dialled, since));
    node(end).settle();
  };
  travel(connection, 1 - side,
         [=, this, &connection,
          accepted =
              std::midpoint(started.time_since_epoch().count(), now_.time_since_epoch().count())] {
           if (connection.dead) return;
           if (node(1 - side).running()) return open(1 - side, false, Time(Duration(accepted)));
           after(delay(), [&, side] { tell_closed(side, connection); });
         });
  open(side, true, started);
}

void World::travel(Connection& connection, int to, const std::function<void()>& arrive) {
  Time& busy_until = connection.ends.at(to).busy_until;
  busy_until = std::max(busy_until, now_ + delay());
  events_.emplace(busy_until, [this, &connection, arrive] {
    connection.dead = connection.dead || partitioned;
    arrive();
  });
}

void World::send(int from, LinkId link, ByteView bytes) {
  Connection& connection = find(link);
  const int to = 1 - from;
  for (const std::string& frame : split_frames(bytes)) {
    for (std::size_t at = 0; at < frame.size();) {
      const std::size_t left = frame.size() - at;
      const std::size_t size = random_.below(4) == 0 ? 1 + random_.below(left) : left;
      travel(connection, to, [&, to, piece = frame.substr(at, size), last = size == left] {
        if (connection.dead || !connection.ends.at(to).open) return;
        node(to).engine().link_received(connection.id, as_bytes(piece));
        if (last) after_frame(to);
        node(to).settle();
      });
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
