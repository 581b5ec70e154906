#include "daemon/engine/peer/key_supply.hpp"

namespace treekey {

std::shared_ptr<Order> KeySupply::place_order(KeyUse use, std::size_t count) {
  auto order = std::make_shared<Order>(
      Order{.id = OrderId{++last_order_id_}, .use = std::move(use), .missing = count});
  orders_.push_back(order);
  return order;
}

void KeySupply::advance(LinkSet& links, Time now) {
  std::erase_if(orders_, [](const auto& order) { return order.expired(); });
  Link* link = links.active();
  if (link == nullptr) return;

  std::size_t wanted = timers_.is_running(Timer::pool_pause, now) ? 0 : context_.config.pool;
  for (const auto& placed : orders_) {
    const std::shared_ptr<Order> order = placed.lock();
    assign_from_pool(*order, *link, now);
    wanted += order->keys_wanted();
  }
  // The order that was served first goes last, so that a large order cannot starve the others.
  if (!orders_.empty()) std::ranges::rotate(orders_, orders_.begin() + 1);

  const std::size_t available = context_.ring.pool_size() + links.keys_coming();
  link->make_keys(wanted - std::min(wanted, available), now);
}

void KeySupply::assign_from_pool(Order& order, Link& link, Time now) {
  const std::size_t most = std::min(order.keys_wanted(), link.room_to_assign());
  std::vector<KeyRecord> keys;
  while (keys.size() < most) {
    std::optional<KeyRecord> key = context_.ring.take_from_pool(now);
    if (!key) break;
    keys.push_back(std::move(*key));
  }
  if (keys.empty()) return;
  order.assigning += keys.size();
  link.assign(order.id, order.use, std::move(keys), now);
}

// The keys that the peer did not accept still count as missing, so the order gets other keys.
void KeySupply::assign_ended(link_event::AssignEnded ended) {
  for (const auto& placed : orders_) {
    const std::shared_ptr<Order> order = placed.lock();
    if (!order || order->id != ended.order) continue;
    assert(ended.accepted.size() <= ended.offered && ended.offered <= order->assigning);
    order->assigning -= ended.offered;
    order->missing -= ended.accepted.size();
    std::ranges::move(ended.accepted, std::back_inserter(order->ready));
    assert(order->assigning <= order->missing);
    assert(order->assigning + order->ready.size() <= Order::window);
    if (ended.refusal) order->failure = std::move(ended.refusal);
    return;
  }
}

void KeySupply::agreement_failed(const link_event::AgreementFailed& failed, Time retry_at) {
  timers_.set(Timer::pool_pause, retry_at);
  if (failed.purpose != KeyPurpose::own_pool) return;
  for (const auto& placed : orders_) {
    if (const auto order = placed.lock()) order->failure = Error(ErrorCode::failed, failed.cause);
  }
}

}  // namespace treekey
