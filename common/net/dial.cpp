#include "common/net/dial.hpp"

#include <fmt/format.h>

#include <algorithm>

#include "common/config/zones.hpp"

namespace treekey {
namespace {

constexpr Duration hurried_time = std::chrono::milliseconds(250);

Dial::Cause classify(const SocketError& error) {
  switch (error.value()) {
    case ENETUNREACH:
    case EAFNOSUPPORT:
    case EADDRNOTAVAIL:
      return Dial::Cause::no_network;
    case ETIMEDOUT:
      return Dial::Cause::no_answer;
    case ECONNREFUSED:
      return Dial::Cause::refused;
    default:
      return Dial::Cause::no_host;
  }
}

}  // namespace

Dial::Dial(const asio::any_io_executor& executor, Resolver& resolver,
           std::vector<Address> addresses, Route known, Duration round_trip)
    : resolver_(resolver),
      addresses_(addresses.begin(), addresses.end()),
      known_(std::move(known)),
      expected_rtt_(round_trip),
      socket_(executor) {}

Task<std::optional<tcp::socket>> Dial::next() {
  for (;;) {
    std::optional<Attempt> attempt = co_await next_attempt();
    if (!attempt) co_return std::nullopt;
    if (!attempt->timed_out) co_return std::move(attempt->socket);
  }
}

Task<std::optional<Dial::Attempt>> Dial::next_attempt() {
  while (!cancelled_ && !(untried_.empty() && addresses_.empty())) {
    connect_rtt_ = {};
    if (untried_.empty()) {
      route_.address = addresses_.front();
      addresses_.pop_front();
      if (lacks_usable_zone(route_.address.host)) continue;
      const Resolver::Answer answer = co_await resolver_.resolve(route_.address.host, patience());
      untried_.assign(answer.addresses.begin(), answer.addresses.end());
      if (untried_.empty()) note(Cause::no_name, answer.failure);
      if (!untried_.empty() && stale_.empty()) stale_ = answer.failure;
      continue;
    }
    route_.endpoint = {untried_.front(), route_.address.port};
    untried_.pop_front();
    // A name may stand for a link-local address, and then it brings no zone.
    if (lacks_usable_zone(route_.endpoint.address().to_string())) continue;
    const Time begun = BootClock::now();
    const Deadline deadline(socket_, patience());
    SocketError error;
    co_await socket_.async_connect(route_.endpoint, into(error));
    if (!error && !cancelled_) {
      connect_rtt_ = BootClock::now() - begun;
      co_return Attempt{std::move(socket_), false};
    }
    const bool timed_out = error == asio::error::operation_aborted;
    if (timed_out) error = asio::error::timed_out;
    note(classify(error),
         fmt::format("cannot connect to {}: {}", to_string(route_.address), error.message()));
    if (timed_out && !cancelled_) co_return Attempt{std::move(socket_), true};
    ignore_failure([&] { socket_.close(); });
  }
  co_return std::nullopt;
}

void Dial::cancel() {
  cancelled_ = true;
  ignore_failure([&] { socket_.close(); });
}

void Dial::note(Cause cause, const std::string& text) {
  if (cause <= cause_) return;
  cause_ = cause;
  failed_address_ = route_.address;
  text_ = text;
}

bool Dial::lacks_usable_zone(const std::string& host) {
  const std::optional<std::string> problem = find_zone_problem(host);
  if (problem) {
    note(Cause::no_host,
         fmt::format("cannot connect to {}: {}", to_string(route_.address), *problem));
  }
  return problem.has_value();
}

bool Dial::hurried() const {
  if (known_.address != route_.address) return std::ranges::count(addresses_, known_.address) > 0;
  return std::ranges::count(untried_, known_.endpoint.address()) > 0;
}

Duration Dial::patience() const {
  return fit_to_path(hurried() ? hurried_time : time_to_answer,
                     std::max(connect_rtt_, expected_rtt_));
}

std::string Dial::explanation() const {
  return stale_.empty() ? text_ : fmt::format("{}; also, {}", text_, stale_);
}

Task<bool> finish_connecting(tcp::socket& socket, Duration limit) {
  const Deadline deadline(socket, limit);
  SocketError error;
  co_await socket.async_wait(tcp::socket::wait_write, into(error));
  if (!error) socket.remote_endpoint(error);  // fails unless the socket is connected
  co_return !error;
}

}  // namespace treekey
