#pragma once

#include "daemon/engine/peer/link_set.hpp"
#include "daemon/engine/peer/order.hpp"
#include "daemon/engine/peer/timers.hpp"

namespace treekey {

/// Supplies the one-time keys for one peer. Every agreed key enters the pool. Clients' orders take
/// their keys from the pool, and the active link makes whatever the orders and the pool then lack.
class KeySupply {
 public:
  KeySupply(const LinkContext& context, Timers& timers) : context_(context), timers_(timers) {}

  /// The order is served for as long as the caller keeps it.
  std::shared_ptr<Order> place_order(KeyUse use, std::size_t count);
  /// Assigns keys from the pool, and starts new agreements. Call it after any event.
  void advance(LinkSet& links, Time now);

  void assign_ended(link_event::AssignEnded ended);
  /// Fails the waiting orders if the key was meant for them. The pool waits until `retry_at`.
  void agreement_failed(const link_event::AgreementFailed& failed, Time retry_at);

 private:
  void assign_from_pool(Order& order, Link& link, Time now);

  const LinkContext& context_;
  Timers& timers_;
  std::vector<std::weak_ptr<Order>> orders_;
  std::uint64_t last_order_id_ = 0;
};

}  // namespace treekey
