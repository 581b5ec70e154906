#pragma once

#include <boost/unordered/unordered_flat_map.hpp>
#include <cassert>
#include <memory>

#include "common/protocol/agreement.hpp"
#include "common/protocol/framing.hpp"
#include "common/util/clock.hpp"
#include "daemon/engine/link/limits.hpp"

namespace treekey {

/// The agreements that are running on one link, by number. The table enforces the protocol's limits
/// on them, and knows whose turn it is in each.
class AgreementTable {
 public:
  struct Entry {
    template <typename... Arguments>
    explicit Entry(std::uint64_t its_number, Arguments&&... arguments)
        : number(its_number), agreement(std::forward<Arguments>(arguments)...) {}

    [[nodiscard]] bool is_one_time() const { return agreement.purpose() != v1::PURPOSE_CURRENT; }
    [[nodiscard]] bool is_peers_turn() const { return bytes_in_flight > 0; }

    std::uint64_t number;
    Time sent_at;                     ///< of this host's latest message
    std::size_t bytes_in_flight = 0;  ///< the size of that message, until the peer answers it
    std::optional<KeyId> stored_key;  ///< set once the key is in the key ring
    Agreement agreement;
  };
  using Entries = boost::unordered_flat_map<std::uint64_t, std::unique_ptr<Entry>>;

  explicit AgreementTable(const AgreementContext& context) : context_(context) {}
  AgreementTable(const AgreementTable&) = delete;
  AgreementTable& operator=(const AgreementTable&) = delete;

  /// Whether the leader may start one more agreement with this plan.
  [[nodiscard]] bool has_room_for(const Plan& plan) const {
    return entries_.size() < max_agreements_in_flight &&
           inputs_ + plan.batch * context_.settings.size() <= max_inputs_in_flight;
  }

  /// The leader starts an agreement. `first` becomes the message to send.
  Entry& start(const Plan& plan, v1::PeerMessage& first) {
    const std::uint64_t number = ++last_number_;
    return insert(std::make_unique<Entry>(number, context_, number, plan, first));
  }

  /// Whether this message from the leader starts an agreement.
  [[nodiscard]] bool is_first_message(const v1::PeerMessage& message) const {
    return message.has_inputs() && message.inputs().agreement() > last_number_;
  }

  /// The follower joins the agreement that `first` starts. Throws ProtocolError past a limit.
  Entry& join(const v1::Inputs& first) {
    if (entries_.size() >= max_agreements_in_flight) {
      throw ProtocolError("the peer runs over {} agreements at once, which is the limit",
                          max_agreements_in_flight);
    }
    last_number_ = first.agreement();
    Entry& entry = insert(std::make_unique<Entry>(last_number_, context_, first));
    if (inputs_ > max_inputs_in_flight) {
      throw ProtocolError(
          "the peer's agreements have over {} inputs in a batch, which is the limit",
          max_inputs_in_flight);
    }
    return entry;
  }

  /// Throws ProtocolError if no such agreement is running.
  Entry& at(std::uint64_t number) {
    const auto found = entries_.find(number);
    if (found == entries_.end()) {
      throw ProtocolError("out-of-order message: agreement {} is not running", number);
    }
    return *found->second;
  }

  /// This host has sent a message of that size, which makes it the peer's turn.
  void note_sent(Entry& entry, std::size_t bytes, Time now) {
    assert(!entry.is_peers_turn() && bytes > 0);
    entry.sent_at = now;
    entry.bytes_in_flight = bytes;
    bytes_in_flight_ += bytes;
  }

  /// The peer has answered, which makes it this host's turn. Returns the RTT.
  Duration note_answered(Entry& entry, Time now) {
    assert(entry.is_peers_turn());
    bytes_in_flight_ -= std::exchange(entry.bytes_in_flight, 0);
    return now - entry.sent_at;
  }

  void erase(const Entry& entry) {
    assert(!entry.is_peers_turn());
    inputs_ -= entry.agreement.inputs();
    entries_.erase(std::uint64_t{entry.number});
  }

  [[nodiscard]] const Entries& entries() const { return entries_; }
  [[nodiscard]] std::size_t size() const { return entries_.size(); }
  /// The inputs in one batch of every running agreement, taken together.
  [[nodiscard]] std::size_t inputs() const { return inputs_; }
  /// The size of all the messages that the peer has not answered yet.
  [[nodiscard]] std::size_t bytes_in_flight() const { return bytes_in_flight_; }

 private:
  Entry& insert(std::unique_ptr<Entry> entry) {
    inputs_ += entry->agreement.inputs();
    std::unique_ptr<Entry>& place = entries_[entry->number];
    assert(place == nullptr);
    place = std::move(entry);
    return *place;
  }

  AgreementContext context_;  // every Agreement refers to it
  Entries entries_;
  std::uint64_t last_number_ = 0;
  std::size_t inputs_ = 0;
  std::size_t bytes_in_flight_ = 0;
};

}  // namespace treekey
