#include "client/etsi/connections.hpp"

#include <sys/socket.h>

#include <algorithm>
#include <map>

namespace treekey::etsi {

using State = Connections::Connection::State;

Connections::~Connections() {
  stopping_ = true;
  {
    const std::scoped_lock lock(mutex_);
    for (const Connection& connection : all_) {
      if (connection.socket) shutdown(connection.socket.get(), SHUT_RD);
    }
  }
  for (Connection& connection : all_) connection.thread.join();
}

void Connections::start(Descriptor socket, std::string source) {
  const std::scoped_lock lock(mutex_);
  reap();
  make_room();
  std::list<Connection> added;  // joins the others only once it has a thread
  Connection& connection = added.emplace_back(Connection{std::move(socket), std::move(source)});
  connection.thread = std::thread([this, &connection] {
    serve_(connection);
    const std::scoped_lock ending(mutex_);
    connection.socket = Descriptor();
    connection.state = State::ended;
  });
  all_.splice(all_.end(), added);
}

bool Connections::admit(Connection& connection) {
  const std::scoped_lock lock(mutex_);
  const std::size_t admitted = std::ranges::count(all_, State::admitted, &Connection::state);
  if (connection.state != State::stranger || admitted >= max_admitted_) return false;
  connection.state = State::admitted;
  return true;
}

void Connections::reap() {
  for (Connection& connection : all_) {
    if (connection.state == State::ended) connection.thread.join();
  }
  all_.remove_if([](const Connection& connection) { return connection.state == State::ended; });
}

void Connections::make_room() {
  const std::size_t strangers = std::ranges::count(all_, State::stranger, &Connection::state);
  if (strangers < max_strangers) return;
  std::map<std::string_view, std::vector<Connection*>> by_source;
  for (Connection& connection : all_) {
    if (connection.state == State::stranger) by_source[connection.source].push_back(&connection);
  }
  const auto busiest = std::ranges::max_element(
      by_source, {}, [](const auto& entry) { return entry.second.size(); });
  Connection& oldest = *busiest->second.front();
  shutdown(oldest.socket.get(), SHUT_RDWR);
  oldest.state = State::evicted;
}

}  // namespace treekey::etsi
