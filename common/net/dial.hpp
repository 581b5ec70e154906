#pragma once

#include "common/config/address.hpp"
#include "common/net/resolver.hpp"

namespace treekey {

/// One try of a host's addresses, in order. Call next() until a connection turns out well.
class Dial {
 public:
  /// For each answer on an ordinary path.
  static constexpr Duration time_to_answer = std::chrono::seconds(4);

  /// Where the last dial of this host got through, if one has.
  struct Route {
    Address address;
    tcp::endpoint endpoint;
  };

  struct Attempt {
    tcp::socket socket;
    bool timed_out;  ///< the kernel is still connecting it; see finish_connecting()
  };

  /// From the least telling. The dial reports the most telling, and of those the first.
  enum class Cause {
    none,
    no_network,
    no_name,
    no_host,
    no_answer,
    refused,
    ended,
    wrong_program,
    wrong_identity
  };

  /// An address ahead of the `known` route gets only a short time, so that a dead one neither
  /// delays every dial nor stays unused once it is back. Every wait stretches to fit `round_trip`.
  Dial(const asio::any_io_executor& executor, Resolver& resolver, std::vector<Address> addresses,
       Route known, Duration round_trip = {});

  /// The next connection that is accepted. Empty at the end, and after cancel().
  Task<std::optional<tcp::socket>> next();
  /// The same, but it also returns a connection that has got no answer in time.
  Task<std::optional<Attempt>> next_attempt();
  void cancel();
  asio::any_io_executor get_executor() { return socket_.get_executor(); }  // for a Deadline
  /// Notes why a connection was of no use.
  void note(Cause cause, const std::string& text);

  /// These three are of the latest connection: where it went, how long to wait for each answer,
  /// and whether that wait is short because the known route is still to be tried.
  [[nodiscard]] const Route& route() const { return route_; }
  [[nodiscard]] Duration patience() const;
  [[nodiscard]] bool hurried() const;

  [[nodiscard]] bool cancelled() const { return cancelled_; }
  [[nodiscard]] Cause cause() const { return cause_; }
  /// The address that cause() is about.
  [[nodiscard]] const Address& failed_address() const { return failed_address_; }
  [[nodiscard]] std::string explanation() const;

 private:
  /// If so, it notes the cause.
  bool lacks_usable_zone(const std::string& host);

  Resolver& resolver_;
  std::deque<Address> addresses_;
  Route known_;
  Duration expected_rtt_;
  Duration connect_rtt_{};                 // of the latest connection
  std::deque<asio::ip::address> untried_;  // of route_.address
  Route route_;
  tcp::socket socket_;
  bool cancelled_ = false;
  Cause cause_ = Cause::none;
  Address failed_address_;
  std::string text_;
  std::string stale_;  // why a name's old addresses were tried
};

/// Waits up to `limit` more for an attempt that timed out. Returns whether it has connected.
Task<bool> finish_connecting(tcp::socket& socket, Duration limit);

}  // namespace treekey
