#pragma once

#include "client/lib/call.hpp"

namespace treekey {

struct NewKey {
  Key key;
  Time expires;  ///< from then on, the peer may no longer hold the key
};

/// An order for one-time keys. Keys that expire before they reach the reader do not count, so the
/// order may take several requests. Like Call, it never waits.
class Order {
 public:
  /// Gets the keys as they are made, and returns how many of them it passed on to the reader.
  using Receiver = std::function<std::size_t(std::vector<NewKey>)>;

  /// A Receiver that passes on, at once, each key that has not expired.
  static Receiver skip_expired(std::function<void(std::vector<Key>)> receive);

  /// Throws for a bad argument.
  Order(const std::string& peer, std::size_t count, const KeyOptions& options, Receiver receive);

  /// The request for the keys that are still missing, or nothing once the count is met. The order
  /// must outlive the call. Throws if the keys keep expiring on their way.
  std::optional<Call> next_call(Calls& calls);

 private:
  void prepare(v1::Request& request);
  void take(const v1::Reply& reply);

  v1::Request request_;
  Receiver receive_;
  std::size_t missing_;
  Time asked_at_;
  int requests_without_a_key_ = 0;
};

/// Blocks until the order is complete.
void run_order(Calls& calls, Order& order);

}  // namespace treekey
