#pragma once

#include <functional>

#include "common/protocol/agreement.hpp"
#include "common/protocol/peer_frames.hpp"

namespace treekey::testing {

/// Runs both sides of agreements in memory, with every message framed and parsed.
class Exchange {
 public:
  struct Result {
    std::optional<Root> leader, follower;  // present once that side could hand the key out
    std::optional<v1::Abort::Reason> abort;
    std::uint64_t steps = 0, round_trips = 0, bytes = 0;
  };

  /// Sees each message on its way, and may change it.
  std::function<void(Role sender, v1::PeerMessage&)> tamper;

  InputForm form = InputForm::vectors;

  Result run(const AgreementContext& leading, const AgreementContext& following, std::size_t batch,
             std::uint64_t number = 1) {
    Result result;
    Agreement leader(leading, number, {.batch = batch, .form = form}, from_leader_);
    carry(Role::leader, result);
    Agreement follower(following, to_follower_.inputs());
    std::optional<Root> stored;
    for (;;) {
      if (follower.receive(to_follower_, from_follower_) == Agreement::Event::derived) {
        result.follower = follower.take_root();
      }
      if (to_follower_.has_abort()) break;
      carry(Role::follower, result);
      const Agreement::Event event = leader.receive(to_leader_, from_leader_);
      if (event == Agreement::Event::derived) stored = leader.take_root();
      if (event == Agreement::Event::finished) result.leader = std::exchange(stored, {});
      if (event == Agreement::Event::finished || event == Agreement::Event::aborted) break;
      carry(Role::leader, result);
    }
    result.steps = leader.steps();
    result.round_trips = leader.round_trips();
    return result;
  }

 private:
  void carry(Role sender, Result& result) {
    v1::PeerMessage& arrived = sender == Role::leader ? to_follower_ : to_leader_;
    wire_.clear();
    append_frame(sender == Role::leader ? from_leader_ : from_follower_, wire_);
    result.bytes += wire_.size();
    ByteView input = as_bytes(wire_);
    read_peer_message(reader_, input, arrived);
    if (tamper) tamper(sender, arrived);
    if (arrived.has_abort()) result.abort = arrived.abort().reason();
  }

  v1::PeerMessage from_leader_, to_follower_, from_follower_, to_leader_;
  std::string wire_;
  FrameReader reader_;
};

}  // namespace treekey::testing
