#pragma once

#include <list>

#include "daemon/engine/link/context.hpp"
#include "daemon/engine/link/outbox.hpp"
#include "daemon/engine/link/path_estimate.hpp"
#include "daemon/engine/link/terms.hpp"

namespace treekey {

/// The Assign and Assigned messages of one link. Before a host hands out a one-time key, it tells
/// the peer the key's label and length in an Assign, and waits until the peer has stored them.
class Assignments {
 public:
  Assignments(const LinkContext& context, const LinkTerms& terms, const PathEstimate& path,
              Outbox& outbox);

  /// How many keys send() may be given now.
  [[nodiscard]] std::size_t room(bool current_key_settled) const;
  /// Offers the keys to the peer, which ends in an AssignEnded event. They have left the key ring,
  /// so on this host they exist only here.
  void send(OrderId order, const KeyUse& use, std::vector<KeyRecord> keys, Time now);

  /// Both throw ProtocolError.
  void on_assign(const v1::Assign& assign, Time now);
  void on_assigned(const v1::Assigned& assigned, Time now);
  /// The link has closed. The peer may or may not have stored the offered keys, so none is used.
  void abandon();

  [[nodiscard]] bool awaits_answer() const { return !unanswered_.empty(); }
  [[nodiscard]] std::size_t bytes_in_flight() const;

 private:
  struct Offer {
    OrderId order;
    std::vector<KeyRecord> keys;
    Time sent_at;
  };

  void adjust_window(Duration queueing_delay);

  const LinkContext& context_;
  const LinkTerms& terms_;
  const PathEstimate& path_;
  Outbox& outbox_;
  std::list<Offer> unanswered_;  // the peer answers them in order
  std::size_t window_;           // the keys that may be in flight
  std::size_t keys_in_flight_ = 0;
  std::size_t keys_sent_ = 0;
};

}  // namespace treekey
